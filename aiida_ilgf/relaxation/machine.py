"""The relaxation as a state machine that asks for forces: ``begin``, then ``advance`` until it ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, recentered, undislocated
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.relaxation.following import locate
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Ledger, Relaxed, Status, Step
from aiida_ilgf.relaxation.steppers import STEPPERS

_WILD_FORCE = 50.0
"""A force in eV/Å that no core on its way to a minimum has, unless it started with a larger one."""


def begin(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, *, surrogate: bool = False) -> Step:
    """Return the first request. With ``surrogate``, some requests go to a cheap potential."""
    ledger = Ledger({})
    ledger.scalars.update(force_calls=0, surrogate_calls=0, max_force=None, recenterings=0, surrogate=surrogate)
    positions, core = cluster.atoms.positions.copy(), cluster.regions == 1
    positions[core] += np.random.default_rng(settings.seed).uniform(-1, 1, (core.sum(), 3)) * settings.shake
    return _start(green, cluster, settings, ledger, positions)


def advance(
    green: GreenFunction,
    cluster: Cluster,
    settings: RelaxationSettings,
    steps: Mapping[int, Step],
    forces: Sequence[Array],
    energies: Sequence[float],
) -> Step:
    """Return the next step, given the forces on the structures that the newest of ``steps`` asked for.

    The energies steer nothing, because a cluster's energy includes that of its surface.
    """
    ledger = Ledger(steps)
    if (status := steps[max(steps)].status) != 'running':
        raise InputError(f'The relaxation has already ended: it has {status}.', 'steps')
    ledger.scalars['force_calls'] += 1
    found, count = np.array(forces[0], dtype=float), cluster.source_count
    if not np.isfinite(found).all():
        return _end(ledger, 'diverged')
    if ledger.scalars['phase'] == 'surface':
        ledger['surface'] = found[ledger['surface_index']]
        return _ask(cluster, ledger)
    if 'surface' in ledger:
        found[:count] -= ledger['surface']
    largest = float(np.abs(found[:count]).max())
    if largest > max(_WILD_FORCE, ledger.scalars['max_force'] or np.inf):
        return _end(ledger, 'diverged')
    ledger['positions'], ledger['load'], ledger['forces'] = ledger['trial'], ledger['trial_load'], found
    ledger.scalars['max_force'] = largest
    if settings.method != 'fixed':
        current = cluster.moved(ledger['positions'], ledger['load'])
        center, outside = locate(current, green.constants.bicrystal)
        at_rest = largest < settings.max_force and not outside
        if center is not None and not at_rest and ledger.scalars['recenterings'] < settings.max_recenterings:
            ledger.scalars['recenterings'] += 1
            ledger.forget(*ledger.names())
            cluster = recentered(green, current, center)
            return replace(_start(green, cluster, settings, ledger, cluster.atoms.positions), cluster=cluster)
        if outside:
            return _end(ledger, 'escaped')
    if largest < settings.max_force:
        return _end(ledger, 'converged')
    moves, load = STEPPERS[settings.method](green, cluster, settings, ledger)
    ledger['trial'], ledger['trial_load'] = ledger['positions'] + moves, ledger['load'] + load
    return _ask(cluster, ledger)


def outcome(green: GreenFunction, cluster: Cluster, steps: Mapping[int, Step]) -> Relaxed:
    """Return the last good state, whether or not the relaxation has ended."""
    ledger, forces = Ledger(steps), np.zeros((len(cluster.atoms), 3))
    if 'forces' in ledger:
        cluster, forces = cluster.moved(ledger['positions'], ledger['load']), ledger['forces']
    counts = (ledger.scalars[name] for name in ('max_force', 'force_calls', 'surrogate_calls', 'recenterings'))
    return Relaxed(cluster, forces, steps[max(steps)].status, *counts)


def _start(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, ledger: Ledger, at: Array) -> Step:
    """Return the first request for a set of regions."""
    ledger['trial'], ledger['trial_load'] = at, np.zeros((cluster.source_count, 3))
    if settings.subtract_surface_forces:
        atoms, ledger['surface_index'] = undislocated(green, cluster)
        ledger.scalars['phase'] = 'surface'
        return ledger.step('running', 'engine', [atoms])
    return _ask(cluster, ledger)


def _ask(cluster: Cluster, ledger: Ledger) -> Step:
    ledger.scalars['phase'] = 'relax'
    return ledger.step('running', 'engine', [placed(cluster.atoms, ledger['trial'])])


def _end(ledger: Ledger, status: Status) -> Step:
    ledger.scalars['phase'] = status
    return ledger.step(status, 'engine', [])
