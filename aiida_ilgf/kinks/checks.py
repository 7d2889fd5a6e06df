"""The requests for kinks that are refused, each as early as it can be known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import kB

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.memory import machine_memory
from aiida_ilgf.defects.regions import atom_counts, radii_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.kinks.hop import Hop
from aiida_ilgf.kinks.line import Line
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.properties.barrier.ends import check_barrier
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.relaxation.scales import RESOLUTION

SHORTEST = 24
"""The cells of the shortest line that is chosen."""
BYTES = 0.6e9, 5000
"""The memory of the atomistic method with an EAM potential: a constant, and a part for each atom."""
THERMAL = kB * 300
"""A kink pair with less energy than this, in eV, is no rare event at room temperature."""
_LEVEL = 0.05
"""Two valleys are equally deep if they differ by less than this fraction of the barrier, or by its error."""
_NO_STRESS = 1e-4
"""In GPa."""
_FREE = (
    'The dislocation has a very low Peierls barrier, so kink pairs do not control its mobility. Remove the key "kinks".'
)


def check_kinks(
    settings: KinkSettings,
    dislocation: Dislocation | None,
    grains: Grains,
    regions: Sequence[float | str],
    *,
    is_dft: bool,
) -> None:
    """Refuse kinks that are bound to fail. This needs no forces."""
    if dislocation is None:
        raise InputError('Kinks need a dislocation. Add one to the study.', 'kinks')
    burgers = character_of(dislocation, grains).burgers
    if settings._for_engine(is_dft=is_dft).method == 'line_model':
        if settings.periods:
            raise InputError('This key applies only to the atomistic method. Remove it.', 'kinks.periods')
        return
    if is_dft:
        raise InputError(
            'The atomistic method needs about a hundred force calls on ten thousand atoms or more, which is too '
            'expensive with DFT. Set kinks.method: line_model.',
            'kinks.method',
        )
    if (settings.periods or 0) % dislocation.periods:
        raise InputError(
            f'The core repeats every {dislocation.periods} periods. Give a multiple of {dislocation.periods}.',
            'kinks.periods',
        )
    atoms = atom_counts(grains, radii_of(regions, burgers))[2]
    check_memory(settings, atoms, settings.periods or SHORTEST * dislocation.periods)


def check_motion(
    barrier: BarrierSettings | None,
    kinks: KinkSettings | None,
    dislocation: Dislocation | None,
    grains: Grains,
    regions: Sequence[float | str],
    *,
    is_dft: bool,
) -> None:
    """Refuse a study's barrier and kinks if they are bound to fail. Kinks need a barrier that no stress tilts."""
    if kinks is None:
        if barrier is not None:
            check_barrier(barrier, dislocation, grains, regions)
        return
    check_kinks(kinks, dislocation, grains, regions, is_dft=is_dft)
    check_barrier(barrier := barrier or BarrierSettings(), dislocation, grains, regions)
    if barrier.to == 'next' and dislocation is not None:
        burgers = character_of(dislocation, grains).burgers
        stress = voigt_6_to_full_3x3_stress(np.array(dislocation.stress or [0.0] * 6))
        _check_stress(burgers @ stress[2] / np.linalg.norm(burgers))


def check_memory(settings: KinkSettings, atoms: float, periods: int) -> None:
    """Refuse a line that does not fit into memory, given its atoms in each period."""
    needed, limit = (BYTES[0] + BYTES[1] * atoms * periods) / 1e9, settings.max_memory or machine_memory() / 1e9
    if needed > limit:
        whose = 'kinks.max_memory is' if settings.max_memory else 'this machine has'
        raise InputError(
            f'A line of {periods:,} periods has {atoms * periods:,.0f} atoms and needs about {needed:.3g} GB of '
            f'memory, but {whose} {limit:.3g} GB. Use method: line_model, or give smaller regions'
            f'{" or fewer kinks.periods" * bool(settings.periods)}.',
            'kinks',
        )


def check_hop(hop: Hop) -> None:
    """Refuse a barrier that does not lead from one valley to an equal one, or that is not resolved."""
    barrier = hop.barrier
    if not barrier.converged:
        raise InputError('The minimum-energy path has not converged. Raise barrier.max_steps.', 'kinks')
    if hop.height < RESOLUTION:
        raise InputError(
            'The core is at the same position at both ends of the minimum-energy path. Set barrier.to: next.', 'kinks'
        )
    _check_stress(hop.shear.applied)
    if barrier.upper_bound is not None:
        raise InputError(
            f'The Peierls barrier is too low for kinks to be defined: it is below {1000 * barrier.upper_bound:.2g} '
            'meV per period, and cannot be distinguished from zero. To compute it more accurately, lower '
            'relaxation.max_force and enlarge the regions. Otherwise, remove the key "kinks".',
            'kinks',
        )
    level, energies = max(_LEVEL * barrier.energy, 2 * barrier.error), barrier.profile
    dips = [n for n in range(1, len(energies) - 1) if energies[n] < min(energies[n - 1], energies[n + 1], level)]
    if dips:
        lowest = min(dips, key=energies.__getitem__)
        key, index = ('dislocation.center', lowest) if energies[lowest] < -level else ('barrier.to', dips[0])
        fix = 'Give {}: [{:z.1f}, {:z.1f}].'.format(key, *barrier.cores[index])
        if (
            key == 'barrier.to'
            and np.linalg.norm(barrier.cores[[0, -1]] - barrier.cores[index], axis=1).min() < RESOLUTION
        ):
            fix = (
                'At the intermediate minimum, the core has changed its structure without gliding. For example, it may '
                'have reversed its polarization. Kinks cannot be computed for such a core. Remove the key "kinks", or '
                'try another potential.'
            )
        raise InputError(
            'The minimum-energy path has an intermediate minimum that is as low as its ends, or lower. Kinks must '
            f'join two neighboring Peierls valleys of the lowest energy. {fix}',
            'kinks',
        )
    if abs(energies[-1]) > level:
        raise InputError(
            f'The two ends of the minimum-energy path differ by {1000 * energies[-1]:.3g} meV per period. Kinks must '
            'join two Peierls valleys of the same energy. Set barrier.to: next.',
            'kinks',
        )


def check_line(line: Line) -> None:
    """Refuse a line whose kinks would have no more than the thermal energy."""
    if line.rough_energy < THERMAL:
        raise InputError(
            'The Peierls barrier is too low for kinks to be defined. A kink would be about '
            f'{line.rough_width * line.cell:.0f} Å wide, and the kink-pair energy would be about '
            f'{1000 * line.rough_energy:.2g} meV, which is less than kT at room temperature. {_FREE}',
            'kinks',
        )


def _check_stress(resolved: float) -> None:
    if abs(resolved) > _NO_STRESS:
        raise InputError(
            f'The applied stress has a resolved shear stress of {resolved:.3g} GPa on the glide plane. Remove that '
            'component from dislocation.stress, and give it in kinks.stresses.',
            'dislocation.stress',
        )
