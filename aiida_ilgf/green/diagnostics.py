"""Solve for the Green's function, and compute diagnostics of its accuracy."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any, Literal

import numpy as np

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.paper.function import PaperGreenFunction
from aiida_ilgf.green.stability import check_stability
from aiida_ilgf.green.waves import unstable_length
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.force_constants import is_polar
from aiida_ilgf.lattice.harmonic.joining import Joined, edge_warning
from aiida_ilgf.lattice.harmonic.sum_rules import is_on_site
from aiida_ilgf.lattice.indices import as_length
from aiida_ilgf.words import number_of

VERSION = 1
"""Version of the layout of the diagnostics."""

_SIDES = ('lower', 'upper')

# The relative sizes above which a measure gives a warning.
_LARGE_CORRECTION = 0.02
_LARGE_TAIL = 0.03
_POLES_DISAGREE = 0.01
_ELASTIC_DISAGREE = 0.05


def solve_green(
    joined: Joined, *, method: Literal['exact', 'paper'] = 'exact', tolerance: float = 1e-8, reach: float | str = 50.0
) -> GreenFunction:
    """Return the Green's function of a bicrystal.

    :param joined: Its force constants, from `join`.
    :param method: Exact half-crystals, or the procedure of Ghazisaeidi and Trinkle.
    :param tolerance: The largest error of the quadrature, in Å²/eV.
    :param reach: The distance between sites up to which the stored mesh is converged, in Å or as text such as
        ``'5 nm'``. A finer mesh is made whenever more is asked for.
    :raises UnstableError: If a crystal or the interface is not at a minimum.
    """
    if method not in ('exact', 'paper'):
        raise InputError(f'There is no method {method!r}. Choose exact or paper.', 'method')
    check_stability(joined.constants)
    solve = ExactGreenFunction.solve if method == 'exact' else PaperGreenFunction.solve
    return solve(joined.constants, tolerance=tolerance, reach=as_length(reach, 'reach'))


def diagnose(
    joined: Joined,
    green: GreenFunction,
    stress_strain: tuple[Array | None, Array | None] = (None, None),
    *,
    given: Collection[str] = (),
) -> dict[str, Any]:
    """Return the diagnostics of accuracy as plain JSON. Each value that is too large is also explained under
    ``warnings``.

    :param joined: The force constants, from `join`.
    :param green: Their Green's function, from `solve_green`.
    :param stress_strain: Each crystal's clamped-ion Voigt matrix (6, 6) in GPa, in the axes of its own force constants.
    :param given: Which of ``lower``, ``upper`` and ``interface`` have force constants that were computed elsewhere,
        and that no setting can change.
    """
    constants = joined.constants
    spectrum = check_stability(constants)
    lowest = spectrum.eigenvalues.argmin()
    bond = np.abs(constants.interface.blocks[~is_on_site(constants.interface.keys)]).max()
    diagnostics = {
        'version': VERSION,
        'method': green.method,
        'mesh_size': len(green.state()['lower']),
        'error': float(green.error),
        'sum_rules': {
            'bulk_correction': float(joined.bulk_correction),
            'interface_correction': float(joined.interface_correction),
            'constraint_correction': float(joined.constraint_correction),
            'relative': float(max(joined.bulk_correction, joined.interface_correction) / bond),
        },
        'tails': {'bulk': float(joined.bulk_tail), 'interface': float(joined.interface_tail)},
        'stability': {
            'lowest_eigenvalue': float(spectrum.eigenvalues[lowest]),
            'lowest_kx': float(spectrum.kx[lowest]),
            'kx': spectrum.kx.tolist(),
            'eigenvalues': spectrum.eigenvalues.tolist(),
        },
        'pole': _poles(green),
        'region': _region(joined),
        'elastic': {name: _elastic(joined, side, stress_strain[side]) for side, name in enumerate(_SIDES)},
        'polar': any(is_polar(crystal) for crystal in (constants.bicrystal.below, constants.bicrystal.above)),
        'waves': {
            'resolved': constants.is_resolved,
            'unstable_length': None if constants.unsummed is None else unstable_length(constants),
        },
    }
    return {**diagnostics, 'warnings': list(dict.fromkeys(_warnings(diagnostics, constants.bicrystal, given)))}


def describe(diagnostics: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the diagnostics as lines of a label and its text, with the warnings last.

    :param diagnostics: From `diagnose`.
    """
    rules, stability, pole, region = (diagnostics[key] for key in ('sum_rules', 'stability', 'pole', 'region'))
    lines = [
        (
            "Green's function",
            '{method} method, {mesh_size} points in kx, error {error:.1e} Å²/eV'.format(**diagnostics),
        ),
        ('Sum rules', f'corrected by {rules["bulk_correction"]:.1e} eV/Å² in the bulk'),
        ('Lowest eigenvalue', '{lowest_eigenvalue:.3g} eV/Å² at kx = {lowest_kx:.3g} 1/Å: stable'.format(**stability)),
        ('Lattice pole', _diagonal(pole['lattice']) + ' (the long-wavelength limit of kx G)'),
    ]
    if pole['elastic']:
        lines.append(
            ('Elastic pole', f'{_diagonal(pole["elastic"])}; differs from the lattice pole by {pole["difference"]:.2%}')
        )
    if region:
        lines[1] = (lines[1][0], f'{lines[1][1]} and {rules["interface_correction"]:.1e} at the interface')
        text = (
            '{} from z = {z_range[0]:.1f} to {z_range[1]:.1f} Å; its edges differ from the bulk by {edge_mismatch:.2%}'
        )
        lines.append(('Interface zone', text.format(number_of(region['rows'], 'row'), **region)))
    if region and diagnostics.get('waves', {}).get('resolved'):
        lines.append(('Along the line', 'force constants computed in a supercell of several periods'))
    if change := rules['constraint_correction']:
        lines.append(('Imposed elasticity', f'changed the bulk force constants by up to {change:.1e} eV/Å²'))
    # Release 1.0 stored no matrix in the standard axes.
    lower, upper = ({'standard': part['relaxed'], **part} for part in map(diagnostics['elastic'].get, _SIDES))
    alike = np.allclose(lower['standard'], upper['standard'], rtol=0, atol=0.05)
    for name, elastic in [('', lower)] if alike else [(', lower', lower), (', upper', upper)]:
        values = ', '.join(f'{elastic["standard"][i][j]:.1f}' for i, j in ((0, 0), (0, 1), (0, 2), (2, 2), (3, 3)))
        check = (
            ''
            if elastic['difference'] is None
            else f'; they differ from the stress-strain values by {elastic["difference"]:.1%}'
        )
        lines.append((f'Elastic constants{name}', f'C11, C12, C13, C33, C44 = {values} GPa{check}'))
    return lines + [('Warning', text) for text in diagnostics['warnings']]


def _diagonal(matrix: dict[str, list[list[float]]]) -> str:
    return f'xx, yy, zz = {", ".join(f"{value:.4g}" for value in np.diag(matrix["real"]))} Å/eV'


def _poles(green: GreenFunction) -> dict[str, Any]:
    def parts(matrix: Array) -> dict[str, Any]:
        return {'real': matrix.real.tolist(), 'imaginary': matrix.imag.tolist()}

    periods = green.constants.bicrystal.periods
    try:
        elastic = ElasticBicrystal(*green.constants.stiffness).pole / (periods[0, 0] * periods[1, 1])
    except IlgfError:  # the lattice holds the longest waves that were searched, but the continuum does not
        return {'lattice': parts(green.pole), 'elastic': None, 'difference': None}
    difference = np.linalg.norm(green.pole - elastic, 2) / np.linalg.norm(elastic, 2)
    return {'lattice': parts(green.pole), 'elastic': parts(elastic), 'difference': float(difference)}


def _region(joined: Joined) -> dict[str, Any] | None:
    bicrystal, region = joined.constants.bicrystal, joined.constants.region
    if bicrystal.is_perfect:
        return None
    heights = bicrystal.row_positions(np.asarray(region))[:, 2] if region else np.zeros(1)
    return {
        'rows': len(region),
        'first_row': region.start,
        'z_range': [float(heights.min()), float(heights.max())],
        'edge_mismatch': float(joined.edge_mismatch),
        'z': bicrystal.row_positions(np.asarray(bicrystal.measured))[:, 2].tolist(),
        'mismatch': joined.mismatch.tolist(),
    }


def _elastic(joined: Joined, side: int, measured: Array | None) -> dict[str, Any]:
    """Return one crystal's Voigt matrices, and their largest difference relative to the largest constant."""
    result = {'relaxed': joined.elastic[side].tolist(), 'clamped': joined.clamped[side].tolist()}
    result['standard'] = (joined.elastic if joined.standard is None else joined.standard)[side].tolist()
    if measured is None:
        return {**result, 'stress_strain': None, 'difference': None}
    measured = np.asarray(measured, dtype=float)
    if measured.shape != (6, 6) or not np.isfinite(measured).all() or not measured.any():
        raise InputError('Stress-strain elastic constants must be a finite Voigt matrix, 6 by 6.', 'stress_strain')
    difference = np.abs(joined.clamped[side] - measured).max() / np.abs(measured).max()
    return {**result, 'stress_strain': measured.tolist(), 'difference': float(difference)}


def _enlarge(name: str, given: Collection[str]) -> str:
    """Return how to get the force constants of the ``bulk`` or the ``interface`` from a larger supercell."""
    setting, fixed = f'force_constants.{name}_size', [part in given for part in (_SIDES if name == 'bulk' else [name])]
    if not any(fixed):
        return f'Raise {setting}'
    again = 'Recompute the force constants that you supplied, with a larger supercell (for phonopy, a larger DIM)'
    return again if all(fixed) else f'{again}, and raise {setting} for the other crystal'


def line_tail_warning(size: float) -> str | None:
    """Return the warning for the largest force constant at the end of a supercell along the line, if it is large."""
    if size <= _LARGE_TAIL:
        return None
    return (
        'The interface force constants have not decayed along the line: at the end of the supercell they are still '
        f'{size:.0%} of the largest interatomic force constant. Raise force_constants.line_size to about '
        'interface_size.'
    )


def _warnings(diagnostics: dict[str, Any], bicrystal: Bicrystal, given: Collection[str]) -> Iterator[str]:
    # Dipole forces reach the edge of any supercell, so an engine whose forces vanish before the edge has no dipole
    # forces.
    if diagnostics['polar'] and diagnostics['tails']['bulk'] > 0:
        yield (
            'The crystal may be polar, and long-range dipole forces are left out. Expect errors wherever oppositely '
            'charged ions move against each other.'
        )
    if (size := diagnostics['sum_rules']['relative']) > _LARGE_CORRECTION:
        yield (
            f'The sum rules changed a force constant by {size:.0%} of the largest interatomic force constant. The '
            'forces are noisy, the structure is not relaxed, or the supercells are too small or inconsistent with '
            'each other.'
        )
    for name, size in diagnostics['tails'].items():
        if size > _LARGE_TAIL:
            yield (
                f'The {name} force constants have not decayed at the edge of the supercell: they are still {size:.0%} '
                f'of the largest interatomic force constant. {_enlarge(name, given)}.'
            )
    if (size := diagnostics['pole']['difference']) is None:
        yield 'The bicrystal is elastically unstable, so its far field is undefined. Check the elastic constants.'
    elif size > _POLES_DISAGREE:
        yield (
            f"The long-wavelength limit of the lattice Green's function differs from elasticity theory by {size:.1%}, "
            'so the far field is uncertain by the same amount. Check that the crystals have no residual stress, and '
            'use larger supercells.'
        )
    if diagnostics['region'] and (text := edge_warning(diagnostics['region']['edge_mismatch'], bicrystal)):
        yield text
    if length := diagnostics.get('waves', {}).get('unstable_length'):
        yield (
            f'The bicrystal is unstable against a mode with a wavelength of {length:.1f} Å along the line, so a cell '
            "of several periods may reconstruct. Artificial springs were added to the Green's function to stabilize "
            'such modes. If the force constants are not noisy, relax the interface in a cell that is one wavelength '
            'long, and give the relaxed structure under the key "bicrystal".'
        )
    for elastic in diagnostics['elastic'].values():
        if (size := elastic['difference'] or 0) > _ELASTIC_DISAGREE:
            yield (
                'The elastic constants derived from the force constants differ from the stress-strain values by '
                f'{size:.0%} of the largest constant. {_enlarge("bulk", given)}, or set force_constants.elastic: '
                'constrain.'
            )
    if np.min([np.linalg.eigvalsh(elastic['relaxed']) for elastic in diagnostics['elastic'].values()]) <= 0:
        yield (
            'The elastic constants are not positive definite: the crystal is unstable against a uniform strain. A '
            'straight defect along this line does not produce that strain, so the calculation can continue. However, '
            f'the force constants may be inaccurate. {_enlarge("bulk", given)}, and check that the phase is stable.'
        )
