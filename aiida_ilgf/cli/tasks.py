"""What a study will compute besides its Green's function and its core, in words."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.energetics.core_energy import obstacle
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings
from aiida_ilgf.energetics.shifts import shifts_of
from aiida_ilgf.inputs.notation import in_angstrom
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.indices import vector_name
from aiida_ilgf.properties.settings import BarrierSettings, SoluteSettings
from aiida_ilgf.study.chain.kinks import barrier_for
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.preview import Preview


def task_lines(study: Study, preview: Preview) -> list[tuple[str, str]]:
    """Return labels with their texts, in the order of the stages. Slip transfer is described with the geometry."""
    lines, is_dft = [], study.engine is not None and study.engine.settings.is_dft
    if study.gamma_surface is not None:
        lines.append(_gamma_line(study.gamma_surface, preview.grains))
    if study.crack is not None:
        lines.append(('Crack', _crack_text(study.crack)))
    if text := _core_energy_text(study, preview, is_dft=is_dft):
        lines.append(('Core energy', text))
    kinks = study.kinks and study.kinks._for_engine(is_dft=is_dft)
    if barrier := study.barrier or (kinks and barrier_for(kinks)):
        lines.append(('Barrier', _barrier_text(barrier)))
    if study.solutes is not None:
        lines.append(('Solutes', _solutes_text(study.solutes, 'core' if study.dislocation else 'interface')))
    if kinks is not None:
        lines.append(('Kinks', _kinks_text(kinks)))
    return lines


def _gamma_line(settings: GammaSurfaceSettings, grains: Grains) -> tuple[str, str]:
    shifts = shifts_of(settings, grains)
    plane = 'the widest gap near z = 0' if settings.height is None else f'z = {settings.height:zg} Å'
    count = ' × '.join(map(str, shifts.shape[:-1]))
    if settings.along is None:
        return 'Gamma surface', f'{count} shifts over one cell of the plane, at {plane}'
    return 'Gamma line', f'{count} shifts from zero to {vector_name(grains.axes[0], np.r_[shifts[-1], 0])}, at {plane}'


def _crack_text(crack: Crack) -> str:
    load = "Griffith's K" if isinstance(crack.k, str) else 'K = ({:zg}, {:zg}, {:zg}) MPa√m'.format(*crack.k)
    return f'the work of separation, and the tip under {load}' + '; the range of lattice trapping' * crack.trapping


def _core_energy_text(study: Study, preview: Preview, *, is_dft: bool) -> str:
    settings = study.core_energy or CoreEnergySettings()
    if study.dislocation is None or preview.character is None or study.slip_transfer or settings.skip:
        return ''
    if reason := obstacle(study.dislocation, preview.grains, has_atom_energies=not is_dft):
        return f'only the elastic prefactor. {reason.partition(". ")[0]}.'
    if is_dft and study.core_energy is None:
        return 'only the elastic prefactor. To compute the core energy with DFT, add core_energy: {}.'
    radius = in_angstrom(settings.radius, float(np.linalg.norm(preview.character.burgers)))
    return f'for a core radius of {radius:.3f} Å'


def _barrier_text(settings: BarrierSettings) -> str:
    end = 'the next equivalent position along +x'
    end = end if isinstance(settings.to, str) else 'the core at x = {:z.1f}, z = {:z.1f} Å'.format(*settings.to)
    return f'a path of {settings.images} images to {end}' + ', and the Peierls stress' * settings.peierls_stress


def _solutes_text(settings: SoluteSettings, defect: str) -> str:
    best = f'; for each solute, only the {settings.best} with the strongest estimated binding' * bool(settings.best)
    sites = f'{settings.sites} sites within {settings.radius:g} Å of the {defect}'
    return f'{", ".join(settings.elements)} on the {sites}{best}'


def _kinks_text(settings: KinkSettings) -> str:
    text = 'the kink-pair energy by the ' + (
        'atomistic method' if settings.method == 'atomistic' else 'line-tension model'
    )
    text += f' on {settings.periods} periods' * bool(settings.periods)
    if settings.stresses is None:
        return f'{text}, and the activation enthalpy at 1/4, 1/2 and 3/4 of the Peierls stress'
    stresses = ', '.join(f'{stress:g}' for stress in settings.stresses)
    return text + f', and the activation enthalpy at {stresses} GPa' * bool(stresses)
