"""The binding energies of solutes, as a table."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from ase import Atoms

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.scales import RESOLUTION


@dataclass(frozen=True, eq=False)
class Binding:
    """One element on one site: a row of ``solutes.csv``. Energies are in eV and lengths in Å. Unknown values are
    None.
    """

    element: str
    x: float
    y: float
    z: float
    """The site, in the frame of the relaxed core without a solute."""
    binding_energy: float | None
    """The energy relative to the same solute deep in the crystal. It is negative if the site is attractive."""
    error: float | None
    """Estimate of its error, from the residual forces, the exterior and the surface."""
    host: str
    """The kind of atom that is replaced. It is empty for an interstitial site."""
    site: int
    """The number of the site. Symmetry-equivalent sites share a number and one calculation."""
    status: str
    """``converged``, ``unconverged``, ``failed``, or ``skipped`` for a site that is not among the ``best``."""
    core_held: bool = False
    """Whether ``binding_energy`` is that with the core held in place."""
    core_shift: float | None = None
    """How far the solute moves the core. It is a lower bound for a held core without a ``released_energy``."""
    released_energy: float | None = None
    """The binding energy after the core has relaxed without the constraint."""
    solute_shift: float | None = None
    """How far the solute has moved from the site."""
    estimate: float | None = None
    """The binding energy by which the sites were ranked."""
    note: str = ''
    """A description of anything else that happened."""
    relative_to_interface: float | None = None
    """For a core at an interface: the energy relative to the same solute on the corresponding site of the flat
    interface."""
    moment: float | None = None
    """The solute's magnetic moment in μB, if the engine runs with spin."""


@dataclass(frozen=True, eq=False)
class Solutes:
    """Binding energies to a core or, without one, segregation energies to the interface."""

    bindings: tuple[Binding, ...]
    """Sorted by element, and then by the distance from the core or the interface."""
    periods: int
    """The spacing of the solutes along the line, in shortest periods."""
    core: Array | None
    """x and z of the core without a solute, or None if there is no dislocation."""
    step: float | None
    """The rise of the interface at the core in Å, or None in a perfect crystal."""
    columns: Array
    """x and z of the host's atoms near the sites, (P, 2)."""
    strongest: dict[str, Atoms]
    """For each element, the relaxed cluster with that element on its most attractive site."""
    force_calls: int = 0
    """All evaluations by the engine."""
    interface: dict[str, float] = field(default_factory=dict)
    """For a core at an interface: each element's lowest binding energy among the sites of the flat interface."""
    models: dict[str, Knowledge] = field(default_factory=dict)
    """For each element, the model that was learned from the force calls of the core and of the sites."""

    @property
    def converged(self) -> bool:
        """Whether every site that was tried has an energy."""
        return all(row.status in ('converged', 'skipped') for row in self.bindings)

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of ``solutes.csv``."""
        return [asdict(row) for row in self.bindings]

    def summary(self) -> dict[str, Any]:
        """Return the entry of ``summary.json``: counts of sites, and each element's most attractive one."""
        known = [row for row in self.rows() if row['binding_energy'] is not None]
        known.sort(key=lambda row: row['binding_energy'])
        names = ('binding_energy', 'error', 'x', 'z')
        best = {row['element']: {name: row[name] for name in names} for row in known[::-1]}
        for row in known[::-1]:
            if row['element'] in self.interface:
                flat = {
                    'relative_to_interface': row['relative_to_interface'],
                    'flat_interface': self.interface[row['element']],
                }
                best[row['element']] |= flat
        solutes = {
            'converged': self.converged,
            'force_calls': self.force_calls,
            'periods': self.periods,
            'sites': len(self.bindings),
            'computed': len(known),
            'moved_core': sum((row.core_shift or 0) > RESOLUTION for row in self.bindings),
            'strongest': dict(sorted(best.items())),
        }
        return {'solutes': solutes}
