"""The records of a relaxation: one step of it, and its result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Role
from aiida_ilgf.relaxation.accuracy.exterior import Balance
from aiida_ilgf.relaxation.holding import Hold
from aiida_ilgf.relaxation.minimizer.classic import Cycle
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import State
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.progress import Watch

Status = Literal['running', 'converged', 'diverged', 'escaped', 'stalled']
Phase = Literal['scale', 'surface', 'relax', 'exterior', 'probe', 'edge_surface', 'edge']
"""What a structure of a request is for:

- ``scale``: the surrogate's lattice constant;
- ``surface``: the forces on the undislocated cluster;
- ``relax``: the forces on the core, first the surrogate's and then the engine's;
- ``exterior``: the forces on a large cylinder around the trial, before the engine sees the trial itself;
- ``probe``: the curvature along the softest mode of a core that is at rest;
- ``edge_surface`` and ``edge``: the undislocated cluster and the core with another outer edge, which show what the
  subtraction of the surface's forces has missed.
"""

PHASES = {
    'scale': 'the perfect crystal, for its lattice constant',
    'surface': 'the undislocated cluster',
    'relax': 'the core',
    'exterior': 'the large cylinder for the anharmonic correction',
    'probe': 'the core, moved along its softest mode',
    'edge_surface': 'the undislocated cluster with its outermost atoms removed, for the surface error',
    'edge': 'the cluster with its outermost atoms removed, for the surface error',
}
"""The structure of each phase in words."""


@dataclass(frozen=True, eq=False)
class Run:
    """The whole state of a core's relaxation."""

    trial: Trial
    """The move whose forces are wanted next."""
    search: Search
    phase: Phase = 'relax'
    """What the first structure of the request is for."""
    status: Status = 'running'
    surface: Array | float = 0.0
    """The forces (M, 3) that are subtracted."""
    beside: tuple[Phase, ...] = ()
    """What the other structures of the request are for."""
    edge: Array | None = None
    """By how much the forces (M, 3) change with another outer edge, once that has been measured."""
    hold: Hold | None = None
    scale: float | None = None
    """The factor on all lengths that the surrogate needs, while the surrogate is in use."""
    cycle: Cycle = field(default_factory=Cycle)
    balance: Balance = field(default_factory=Balance)
    watch: Watch = field(default_factory=Watch)
    at_rest: bool = False
    """Whether the lowest state has met the tolerance."""
    rests: int = 0
    """How many times the tolerance was met before the exterior or the force on the partials moved the core further."""
    located: Array | None = None
    """The displacements with which the core was last located."""
    wide: bool = False
    """Whether its partials were then far apart."""
    retreats: int = 0
    """How many times in a row a step has been shortened because of its forces."""
    probes: int = 0
    """How many times a core at rest has been probed."""
    curvature: float | None = None
    """The curvature from the latest probe, relative to that of the harmonic crystal, if the core has not moved
    since.
    """
    max_force: float | None = None
    noise: float = 0.0
    force_calls: int = 0
    surrogate_calls: int = 0
    exterior_calls: int = 0
    recenterings: int = 0
    reason: str = ''
    error: dict[str, float] = field(default_factory=dict)
    advice: str = ''
    """These last fields are those of `Relaxed`."""


@dataclass(frozen=True, eq=False)
class Step:
    """What one evaluation added to a relaxation, and the request for the next."""

    index: int
    status: Status
    engine: Role
    """Which engine is to evaluate ``structures``."""
    structures: list[Atoms]
    """The request. It is empty once the run has ended, and need not be stored."""
    needs: tuple[int, ...]
    """The steps, this one included, that ``advance`` and ``outcome`` must be given."""
    scalars: dict[str, Any]
    """The ``version`` of the step, the values that are displayed, and the steps that hold the ``states`` of its
    search.
    """
    arrays: dict[str, Array]
    """What a step of version 1 or 2 holds in place of ``run`` and ``state``."""
    cluster: Cluster | None = None
    """Set when the regions have moved. It replaces the earlier cluster in all later calls."""
    run: Run | None = None
    """Without the states of its search, each of which is stored once."""
    state: State | None = None
    """The state that this step has added."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The last good state of a relaxation."""

    cluster: Cluster
    forces: Array
    """The forces (N, 3) in eV/Å, minus the surface forces. They are zero if the engine has not yet evaluated the
    present regions."""
    status: Status
    max_force: float | None
    """The largest force component in regions 1 and 2, or None before the first force call."""
    force_calls: int
    surrogate_calls: int
    """The number of requests to the surrogate, each of which may be a batch."""
    recenterings: int
    history: tuple[float, ...] = ()
    """``max_force`` after each force call on the dislocation. Only ``relax`` fills it."""
    reason: str = ''
    """Why the relaxation ended without converging, and what to do, if more is known than ``status`` says."""
    error: dict[str, float] = field(default_factory=dict)
    """The expected largest error of an atom of region 1 in Å, as ``positions``, and its parts ``surface``,
    ``exterior``, ``force_constants`` and ``residual_force``. Only a converged core with flexible boundaries has it."""
    advice: str = ''
    """The setting that would lower the largest part of ``error``, as a sentence."""
    exterior_calls: int = 0
    """How often the engine has evaluated the large cylinder of the exterior. ``force_calls`` does not count these."""
    noise: float = 0.0
    """The standard deviation of the engine's forces in eV/Å, if the last steps were short enough to show any noise."""
    model: Knowledge | None = None
    """The model that was learned from the force calls. Barriers, solutes and other cores can start from it."""
    holding_force: float | None = None
    """The force on a core that was held in place, in eV/Å per Å of line. ``max_force`` does not include it. A core is
    held only if it glides freely and this force is within the error that the cluster's surface or the noise causes."""

    @property
    def converged(self) -> bool:
        """Whether the core is at a minimum, within the force tolerance."""
        return self.status == 'converged'
