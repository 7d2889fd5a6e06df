"""Find the least expensive cutoff, k-points and smearing with which the test cells (probes) agree with more accurate
settings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from ase import Atoms

from aiida_ilgf.defects.preflight import preview_grains
from aiida_ilgf.engines.pw.namelists import batch_meshes
from aiida_ilgf.engines.pw.probes import (
    Elasticity,
    InterfaceEnergy,
    Probe,
    ShearForces,
    Tolerances,
    interface_cells,
    sheared_cell,
    with_solute,
)
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Procedure, Request, together
from aiida_ilgf.properties.settings import SoluteSettings

CUTOFFS = (8, 10, 12, 14, 17, 20, 24, 30, 35, 40, 50, 60, 70, 85, 100, 120, 150, 180, 220)
"""In Ry."""
SPACINGS = (0.4, 0.3, 0.25, 0.2, 0.16, 0.125, 0.1, 0.08, 0.065, 0.05, 0.04)
"""The spacings of k-points in 1/Å. Each gives about twice as many points as the one before."""
WIDTHS = (0.06, 0.03, 0.015, 0.0075, 0.00375)
"""The smearing widths in Ry. The error is at least quadratic in the width, so halving the width reveals three quarters
of it."""
WITNESSES = 2
"""How many more accurate cutoffs or meshes must agree with a setting. A single one often agrees by chance."""
_CUTOFF_SPACING = 0.3
"""The cutoff's error hardly depends on the k-points, so it is measured on a coarse mesh."""


class Setting(NamedTuple):
    """One choice. ``degauss`` is None without smearing."""

    ecutwfc: float
    kpoints_distance: float
    degauss: float | None


@dataclass(frozen=True, eq=False)
class Converged:
    """The result of a convergence study."""

    settings: dict[str, Any]
    """The engine's keys that it has chosen, with ``core`` if that needs fewer k-points. Empty if nothing passed."""
    points: list[dict[str, Any]]
    """For each measurement, the ``probe``, the ``scan`` (the key that it varies), the setting, and the ``values``."""
    tolerances: dict[str, float]
    failure: str = ''

    def summary(self) -> dict[str, Any]:
        """Return all of it as plain values."""
        return asdict(self)


class _ExhaustedError(Exception):
    """The most accurate setting of a series was reached without agreement."""


class _Search:
    """Steps through each series of settings, and evaluates each probe once at each setting."""

    def __init__(self, probes: Sequence[Probe], tolerances: Tolerances, density_ratio: float) -> None:
        self.points: list[dict[str, Any]] = []
        self._probes, self._tolerances, self._density_ratio = probes, tolerances, density_ratio
        self._values: dict[tuple[Probe, Setting], Any] = {}

    def keys(self, setting: Setting) -> dict[str, float]:
        keys = {'ecutrho': round(self._density_ratio * setting.ecutwfc, 6), **setting._asdict()}
        return {key: keys[key] for key in ('ecutwfc', 'ecutrho', 'kpoints_distance', 'degauss') if keys[key]}

    def _measure(self, probe: Probe, setting: Setting, scan: str) -> Procedure[None]:
        if (probe, setting) not in self._values:
            keys = self.keys(setting)
            note = 'Trying ' + ', '.join(f'{key} {value:g}' for key, value in keys.items())
            results = yield Request(
                probe.structures, 'bulk', 'stress', may_fail=True, settings={'bulk': keys}, note=note
            )
            self._values[probe, setting] = probe.value(results) if all(one.is_finite for one in results) else None
        if (value := self._values[probe, setting]) is not None:
            shown = {name: float(number) for name, number in probe.shown(value).items()}
            self.points.append({'probe': probe.name, 'scan': scan, **setting._asdict(), 'values': shown})

    def _agree(self, probe: Probe, setting: Setting, better: Setting) -> bool:
        one, other = self._values[probe, setting], self._values[probe, better]
        return one is not None and other is not None and probe.error(one, other, self._tolerances) <= 1

    def _climb(self, probe: Probe, ladder: Sequence[Setting], scan: str) -> Procedure[list[Setting]]:
        """Return the first setting that agrees with the next `WITNESSES` more accurate ones, followed by those."""
        # A mesh that equals the one before it would agree trivially.
        meshes = [(one.ecutwfc, batch_meshes(probe.structures, one.kpoints_distance)) for one in ladder]
        ladder = [one for index, one in enumerate(ladder) if meshes[index] not in meshes[:index]]
        for index, setting in enumerate(ladder):
            yield from self._measure(probe, setting, scan)
            first, *witnesses = last = ladder[max(index - WITNESSES, 0) : index + 1]
            if len(witnesses) == WITNESSES and all(self._agree(probe, first, one) for one in witnesses):
                return last
            if len(last) > WITNESSES and all(self._values[probe, one] is None for one in last):
                raise _ExhaustedError(f'pw.x failed three times in a row on the {probe.name}.')
        raise _ExhaustedError(
            f'The {probe.name} did not converge over the range of {scan} values that was tested. Allow a larger '
            'tolerance.'
        )

    def cutoff(self, lowest: float, width: float | None) -> Procedure[float]:
        ladder = [Setting(cutoff, _CUTOFF_SPACING, width) for cutoff in CUTOFFS if cutoff >= lowest]
        found = yield from together(self._climb(probe, ladder, 'ecutwfc') for probe in self._probes)
        return max(settled[0].ecutwfc for settled in found)

    def sampling(self, cutoff: float, widths: Sequence[float | None]) -> Procedure[dict[Probe, Setting]]:
        """Return the widest smearing that agrees with half its width, and for each probe the coarsest mesh that also
        agrees.
        """
        wider: dict[Probe, list[Setting]] = {}
        for width in widths:
            # A narrower smearing never needs fewer k-points.
            starts = {probe: wider[probe][0].kpoints_distance if wider else SPACINGS[0] for probe in self._probes}
            ladders = {p: [Setting(cutoff, k, width) for k in SPACINGS if k <= start] for p, start in starts.items()}
            found = yield from together(
                self._climb(probe, ladder, 'kpoints_distance') for probe, ladder in ladders.items()
            )
            narrower = dict(zip(self._probes, found, strict=True))
            if width is None:
                return {probe: settled[0] for probe, settled in narrower.items()}
            chosen = {p: one for p in wider if (one := self._coarsest(p, wider[p], narrower[p][-1]))}
            if len(chosen) == len(self._probes):
                return chosen
            wider = narrower
        raise _ExhaustedError('The results did not converge even at the narrowest smearing. Allow a larger tolerance.')

    def _coarsest(self, probe: Probe, settled: Sequence[Setting], best: Setting) -> Setting | None:
        agree = [self._agree(probe, setting, best) for setting in settled]
        return next((setting for index, setting in enumerate(settled) if all(agree[index:])), None)


def converging(
    crystal: Atoms,
    interface: Interface,
    tolerance: float,
    strain_tolerance: float,
    ecutwfc: float,
    ecutrho: float,
    smearing: str,
    line: Sequence[float] | None = None,
    upper_crystal: Atoms | None = None,
    structure: Atoms | None = None,
    solutes: SoluteSettings | None = None,
) -> Procedure[Converged]:
    """Converge the cutoff, and then the k-points and the smearing together, for the crystals as they are given.

    Each probe is refined only as far as it needs, because the most expensive cells converge first. Second derivatives
    need the finest mesh. A core needs only forces, and so gets the mesh on which the forces and the energy have
    converged.

    :param tolerance: The relative error allowed in each elastic modulus, the interface energy and the forces.
    :param strain_tolerance: The relative error allowed in the lattice parameter.
    :param ecutwfc: The study's cutoff in Ry. The search starts at half of it, and keeps its ratio to ``ecutrho``.
    :param structure: A given bicrystal. It has no thin version, so its energy is not among the probes.
    :param solutes: Each of their elements is put into the sheared cell, whose forces must converge too.
    """
    grains = preview_grains(crystal, interface, tuple(line or ()), upper_crystal, structure)
    probes: list[Probe] = [Elasticity(crystal, 'elastic constants'), ShearForces(sheared_cell(grains))]
    if upper_crystal is not None:
        probes.append(Elasticity(upper_crystal, 'elastic constants of the upper crystal'))
    if structure is None and not is_perfect(grains):
        probes.append(InterfaceEnergy(interface_cells(grains, interface)))
    for symbol in solutes.symbols if solutes else ():
        probes.append(ShearForces(with_solute(sheared_cell(grains), symbol), f'forces around {symbol}'))
    tolerances = Tolerances(tolerance, strain_tolerance)
    search, widths = _Search(probes, tolerances, ecutrho / ecutwfc), (None,) if smearing == 'none' else WIDTHS
    try:
        cutoff = yield from search.cutoff(min(ecutwfc / 2, CUTOFFS[-1 - WITNESSES]), widths[0])
        chosen = yield from search.sampling(cutoff, widths)
    except _ExhaustedError as error:
        return Converged({}, search.points, asdict(tolerances), str(error))
    settings: dict[str, Any] = search.keys(min(chosen.values()))
    spacing = min(one.kpoints_distance for probe, one in chosen.items() if not isinstance(probe, Elasticity))
    if spacing > settings['kpoints_distance']:
        settings['core'] = {'kpoints_distance': spacing}
    return Converged(settings, search.points, asdict(tolerances))
