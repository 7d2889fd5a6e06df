"""The core energy of a relaxed dislocation.

The excess energy for each Å of line, inside a circle of radius R about the core in the infinite bicrystal, tends to

    E(R) = prefactor × ln(R / radius) + energy.

The flat interface's energy across the circle is subtracted, and that of a step is included. E(R) is the energy that is
stored in the circle, so it has no separate term for the tractions on a cut or on the core's surface.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.energetics.atom_sums import summing_atoms
from aiida_ilgf.energetics.cluster_sums import CALLS, summing_clusters
from aiida_ilgf.energetics.elastic import NEGLIGIBLE, energy_tensor
from aiida_ilgf.energetics.settings import CoreEnergySettings
from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.inputs.notation import in_angstrom
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_strained
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.following import Whereabouts

CONVENTION = (
    'The excess energy within a large circle of radius R is prefactor × ln(R / radius) + energy. The energy of the '
    'flat interface is subtracted, and so is the stacking-fault energy if the dislocation is a single partial. The '
    'energy of an interface step is part of the core energy. No term is added for the work of the tractions on the '
    'surface of the core.'
)
_LEAST_ELASTIC_ERROR = 1e-3
"""The relative error that finite displacements leave in the elastic constants of a smooth potential."""
_APART = (
    'The core has split into perfect dislocations that repel each other, and only lattice friction keeps them in '
    'place. The core energy depends on where they have stopped. Relax each dislocation in a separate study.'
)


@dataclass(frozen=True)
class CoreEnergy:
    """The energy of a dislocation for each Å of its line."""

    prefactor: float
    """The coefficient of ln R in eV/Å, from anisotropic elasticity."""
    radius: float
    """The core radius in Å, to which ``energy`` refers."""
    character: float
    """The angle in degrees from the line to the Burgers vector. It is negative if that points toward −x."""
    energy: float | None = None
    """In eV/Å. None if it was not computed."""
    error: float | None = None
    """Its expected error in eV/Å, for this engine and this core."""
    force_calls: int = 0
    reason: str = ''
    """Why ``energy`` was not computed."""

    def within(self, radius: float) -> float:
        """Return the energy in eV/Å within a radius in Å. This is also the core energy for that core radius."""
        if self.energy is None:
            raise InputError(f'This dislocation has no core energy. {self.reason}', 'core_energy')
        return self.energy + self.prefactor * float(np.log(radius / self.radius))

    def summary(self) -> dict[str, Any]:
        """Return the entry of ``summary.json``."""
        return {'core_energy': {**vars(self), 'convention': CONVENTION}}


def obstacle(dislocation: Dislocation, grains: Grains, *, has_atom_energies: bool) -> str:
    """Return why a dislocation's core energy cannot be found, or no text if it can."""
    if any(dislocation.stress or ()):
        return (
            'The core energy is not defined under an applied stress, because the energy within a given radius of the '
            'core then depends on the point that is chosen as the center. Relax the core without dislocation.stress.'
        )
    if any(is_strained(grains)) or grains.lower.symbols.formula.reduce()[0] != grains.upper.symbols.formula.reduce()[0]:
        return (
            'The core energy is not defined at an interface between two phases or between strained crystals, because '
            'the energy within a given radius of the core then depends on the point that is chosen as the center. To '
            'compare the energies of different cores of this dislocation, add the key "starts" to the study.'
        )
    character = character_of(dislocation, grains, relaxed=False)
    if not has_atom_energies and (
        character.fault or np.hypot(*character.burgers[::2]) + abs(character.step) > NEGLIGIBLE
    ):
        return (
            'This engine has no per-atom energies, so the core energy can be computed only for a pure screw '
            'dislocation. An edge component, a step or the stacking fault of a single partial changes the surface '
            'energy of the cluster, and this change cannot be separated from the core energy. Use an interatomic '
            'potential. To fit one to the forces of this run, export them with --training-set.'
        )
    return ''


def check_core_energy(settings: CoreEnergySettings, dislocation: Dislocation, grains: Grains, *, is_dft: bool) -> None:
    """Refuse a core energy that is asked for and cannot be found."""
    if not settings.skip and (reason := obstacle(dislocation, grains, has_atom_energies=not is_dft)):
        raise InputError(reason, 'core_energy')


def elastic_part(green: GreenFunction, core: Cluster, settings: CoreEnergySettings, reason: str = '') -> CoreEnergy:
    """Return all that takes no force call."""
    burgers, tensor = core.burgers, energy_tensor(ElasticBicrystal(*green.constants.stiffness))
    edge = np.hypot(*burgers[::2]) * (-1 if burgers[0] < -NEGLIGIBLE else 1)
    radius = in_angstrom(settings.radius, float(np.linalg.norm(burgers)))
    return CoreEnergy(
        float(burgers @ tensor @ burgers), radius, float(np.degrees(np.arctan2(edge, burgers[1]))), reason=reason
    )


def finding_core_energy(
    green: GreenFunction, core: Cluster, settings: CoreEnergySettings, *, is_dft: bool, elastic_error: float = 0.0
) -> Procedure[CoreEnergy]:
    """Find the energy of a converged core, from the energies of its atoms if the engine has them.

    ``elastic_error`` is the relative error of the elastic constants, and so of the prefactor, if it has been measured.
    """
    found, grains = elastic_part(green, core, settings), green.constants.bicrystal.grains
    if reason := obstacle(core.dislocation, grains, has_atom_energies=not is_dft):
        return replace(found, reason=reason)
    if Whereabouts.of(core, green.constants.bicrystal).repel():
        warnings.warn(_APART, IlgfWarning, stacklevel=2)
    limit, calls = (None, 0) if is_dft else ((yield from summing_atoms(green, core, found.prefactor)), 2)
    if limit is None:
        if reason := obstacle(core.dislocation, grains, has_atom_energies=False):
            return replace(found, reason=reason, force_calls=calls)
        limit, calls = (yield from summing_clusters(green, core, found.prefactor)), calls + CALLS
    if not np.isfinite(limit).all():
        raise ConvergenceError("The engine's energies around the core are not finite (NaN or infinite).")
    energy = limit.energy + found.prefactor * float(np.log(found.radius))
    elastic = max(elastic_error, _LEAST_ELASTIC_ERROR) * found.prefactor * np.log(limit.radius / found.radius)
    return replace(found, energy=energy, error=float(np.hypot(limit.error, elastic)), force_calls=calls)
