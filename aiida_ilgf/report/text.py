"""The results of queries in words, for the terminal and for the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import lcm
from typing import TYPE_CHECKING, Any

from aiida_ilgf.words import number_of

if TYPE_CHECKING:
    from aiida_ilgf.provenance.cost import Cost

PROPERTY_COLUMNS = {
    'barrier': ('barrier', 'energy'),
    'barrier_error': ('barrier', 'error'),
    'peierls_stress': ('peierls_stress', ''),
    'peierls_error': ('peierls', 'error'),
    'solute': ('strongest', 'element'),
    'binding_energy': ('strongest', 'binding_energy'),
    'binding_error': ('strongest', 'error'),
    **{
        name: ('crack', name)
        for name in ('work_of_separation', 'k_griffith', 'k_minus', 'k_plus', 'k_error', 'outcome')
    },
    'core_energy': ('core_energy', 'energy'),
    'core_energy_error': ('core_energy', 'error'),
    'core_radius': ('core_energy', 'radius'),
    'prefactor': ('core_energy', 'prefactor'),
    'character': ('core_energy', 'character'),
    'stable_fault': ('gamma_surface', 'stable_energy'),
    'unstable_fault': ('gamma_surface', 'unstable_energy'),
    'critical_stress': ('slip_transfer', 'critical_stress'),
    'critical_stress_error': ('slip_transfer', 'error'),
    'kink_pair': ('kinks', 'pair_energy'),
    'kink_pair_error': ('kinks', 'error'),
    'kocks_p': ('kocks', 'p'),
    'kocks_q': ('kocks', 'q'),
}
"""For each column, where its value is in ``summary.json``. ``strongest`` is the most strongly bound solute."""
_UNITS = {
    'eV per period': ('barrier', 'barrier_error'),
    'eV': ('binding_energy', 'binding_error', 'kink_pair', 'kink_pair_error'),
    'GPa': ('peierls_stress', 'peierls_error', 'critical_stress', 'critical_stress_error'),
    'mJ/m²': ('work_of_separation', 'stable_fault', 'unstable_fault'),
    'MPa√m': ('k_griffith', 'k_minus', 'k_plus', 'k_error'),
    'eV/Å': ('core_energy', 'core_energy_error', 'prefactor'),
    'Å': ('core_radius',),
    'degrees': ('character',),
}
_FAULTS = 3
COST_HEADER = ('Stage', 'Jobs', 'Failed', 'Structures', 'Wall time (s)', 'Core time (s)')


def column_title(name: str) -> str:
    """Return the name of one of the `PROPERTY_COLUMNS` with its unit, if it has one."""
    return next((f'{name} ({unit})' for unit, names in _UNITS.items() if name in names), name)


def indices(numbers: Sequence[float], brackets: str = '[]') -> str:
    """Return indices with any common fraction in front, as in ``1/3 [1 -2 1 0]``. Unknown ones give no text."""
    if not numbers:
        return ''
    fractions = [Fraction(number).limit_denominator(24) for number in numbers]
    divisor = lcm(*(fraction.denominator for fraction in fractions))
    if divisor > 24 or any(abs(exact - near) > 5e-4 for exact, near in zip(numbers, fractions, strict=True)):
        return brackets[0] + ' '.join(f'{number:z.3f}' for number in numbers) + brackets[1]
    whole = ' '.join(str(fraction * divisor) for fraction in fractions)
    return (f'1/{divisor} ' if divisor > 1 else '') + brackets[0] + whole + brackets[1]


def error_text(error: Mapping[str, float]) -> str:
    """Return the expected error of a core's positions, with its parts."""
    parts = ', '.join(f'{name.replace("_", " ")} {size:.2g}' for name, size in error.items() if name != 'positions')
    return f'{error["positions"]:.2g} Å in region 1 ({parts})'


def cost_rows(cost: Cost) -> list[tuple[str, ...]]:
    """Return a row under `COST_HEADER` for each stage, then the shared and the own sums."""
    rows = []
    for stage in (*cost.stages, cost.shared, cost.own):
        name = {'shared': 'Sum, shared by all cores', 'own': 'Sum, own'}.get(stage.stage, stage.stage.capitalize())
        bound = '≥ ' if stage.timed < stage.jobs else ''
        times = ('–' if time is None else f'{bound}{time:,.1f}' for time in (stage.wall_seconds, stage.core_seconds))
        rows.append((name, *(f'{count:,}' for count in (stage.jobs, stage.failed, stage.structures)), *times))
    return rows


def property_lines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the results of a summary besides the core as labels with their texts."""
    lines = []
    if core := summary.get('core_energy'):
        lines.append(('Elastic prefactor', f'{core["prefactor"]:.4g} eV/Å'))
        if core['energy'] is None:
            lines.append(('Core energy', f'not computed. {core["reason"]}'))
        else:
            size = f'{core["energy"]:z.4f} ± {max(core["error"], 1e-4):.4f} eV/Å'
            lines.append(('Core energy', f'{size} for a core radius of {core["radius"]:.3f} Å'))
    if gamma := summary.get('gamma_surface'):
        counts = f'{gamma["shifts"]} shifts, {gamma["computed"]} relaxed, in {gamma["force_calls"]} force calls'
        lines.append(
            ('Gamma line' if gamma['is_line'] else 'Gamma surface', f'at z = {gamma["height"]:z.2f} Å; {counts}')
        )
        for kind in ('stable', 'unstable'):
            faults = [f'{one["energy"]:z.1f} mJ/m² at ({one["x"]:z.2f}, {one["y"]:z.2f}) Å' for one in gamma[kind]]
            more = f'; and {len(faults) - _FAULTS} more' * (len(faults) > _FAULTS)
            lines.append((f'{kind.capitalize()} faults', '; '.join(faults[:_FAULTS]) + more or 'none'))
    if barrier := summary.get('barrier'):
        size = f'{1000 * barrier["energy"]:.3f} ± {1000 * barrier["error"]:.3f}'
        size = size if barrier['upper_bound'] is None else f'below {1000 * barrier["upper_bound"]:.3g}'
        lines.append(('Barrier', f'{size} meV per period, after {barrier["force_calls"]} force calls'))
    if search := summary.get('peierls'):
        stress = f'{summary["peierls_stress"]:.3g} ± {search["error"]:.2g} GPa'
        lines.append(
            (
                'Peierls stress',
                f'{stress}; the maximum slope of the Peierls potential gives {search["from_slope"]:.3g} GPa',
            )
        )
    if kinks := summary.get('kinks'):
        lines += _kink_lines(kinks)
    if solutes := summary.get('solutes'):
        counts = (
            f'{number_of(solutes["sites"], "site")}, {solutes["computed"]} computed, in '
            f'{solutes["force_calls"]} force calls'
        )
        spacing = number_of(solutes['periods'], 'period')
        lines.append(('Solutes', f'{counts}; the solutes are {spacing} apart along the line'))
        for element, site in solutes['strongest'].items():
            energy = f'{site["binding_energy"]:+.4f} ± {site["error"]:.4f} eV'
            place = f'at x = {site["x"]:z.2f}, z = {site["z"]:z.2f} Å'
            lines.append((f'Strongest, {element}', f'{energy} relative to the bulk crystal, {place}'))
            if (flat := site.get('flat_interface')) is not None:
                gap = site['binding_energy'] - flat
                verdict = f'{abs(gap):.4f} eV {"more" if gap < 0 else "less"} strongly'
                lines.append(
                    (
                        f'Flat interface, {element}',
                        f'{flat:+.4f} eV at the most attractive of the sites computed on the flat interface; the core '
                        f'binds the solute {verdict} than the flat interface does',
                    )
                )
    if transfer := summary.get('slip_transfer'):
        lines += _transfer_lines(transfer)
    if crack := summary.get('crack'):
        lines.append(('Work of separation', f'{crack["work_of_separation"]:.0f} mJ/m²'))
        lines.append(("Griffith's K", f'{crack["k_griffith"]:.4f} MPa√m'))
        lines.append(('Tip', f'{crack["fate"]} under K = ({", ".join(f"{k:z.4f}" for k in crack["k"])}) MPa√m'))
        if 'k_plus' in crack:
            low, high = ('none' if k is None else f'{k:.4f}' for k in (crack['k_minus'], crack['k_plus']))
            lines.append(('Lattice trapping', f'K₋ = {low}, K₊ = {high} ± {crack["k_error"]:.2g} MPa√m'))
            lines.append(('Above K₊', f'the tip {crack["outcome"]}'))
        lines += [('Emitted', f'{one["burgers"]} in the {one["crystal"]} crystal') for one in crack['emitted']]
    return lines


def _kink_lines(kinks: Mapping[str, Any]) -> list[tuple[str, str]]:
    how = f'by the {kinks["method"].replace("_", " ").replace("atomistic", "atomistic method")}'
    size = f'{kinks["pair_energy"]:.3f} ± {max(kinks["error"], 1e-3):.3f} eV'
    lines = [
        ('Kink pair', f'{size} {how}, after {kinks["force_calls"]} force calls'),
        ('Kink widths', '{:.1f} and {:.1f} Å'.format(*kinks['widths'])),
    ]
    for stress, enthalpy, error in zip(kinks['stresses'], kinks['enthalpies'], kinks['enthalpy_errors'], strict=True):
        size = (
            f'{enthalpy:.4f} ± {max(error, 1e-4):.4f} eV' if enthalpy else 'zero: the dislocation moves without kinks'
        )
        lines.append((f'Enthalpy at {stress:g} GPa', size))
    if fit := kinks['kocks']:
        law = f'p = {fit["p"]:.2f}, q = {fit["q"]:.2f} with a Peierls stress of {kinks["peierls_stress"]:.3g} GPa'
        lines.append(("Kocks's law", f'{law}; largest deviation {fit["misfit"]:.3f} eV'))
    return lines


def _transfer_lines(transfer: Mapping[str, Any]) -> list[tuple[str, str]]:
    from aiida_ilgf.transfer.fate import product_text  # the commands must start without the physics

    def vector(values: Sequence[float]) -> str:
        return '[' + ', '.join(f'{value:z.2f}' for value in values) + ']'

    incoming, stress = transfer['incoming'], transfer['critical_stress']
    lines = [('Incoming', product_text({**incoming, 'place': incoming['grain']}))]
    if len(incoming['partials']) > 1:
        lines.append(('Partials, leading first', '; '.join(f'{vector(part)} Å' for part in incoming['partials'])))
    lines.append(('Outcome', f'{transfer["outcome"] or "not known"} after {transfer["force_calls"]} force calls'))
    if transfer.get('regions_grew'):
        lines.append(('Regions', f'grew to {transfer["atoms"]:,} atoms, to contain the partials'))
    if stress is not None:
        lines.append(('Critical stress', f'{stress:.3f} ± {transfer["error"]:.3f} GPa' if stress else 'none is needed'))
    if stress is not None and transfer['approach_stress'] > stress:
        lines.append(
            ('Lattice friction', f'about {transfer["approach_stress"]:.3f} GPa was needed for glide to the interface')
        )
    text = f'{vector(incoming["stress"])} GPa as xx, yy, zz, yz, xz, xy'
    when = 'at the end' if stress is None else f'at the critical stress of {stress:.3f} GPa'
    lines.append(('Stress in the lower grain', f'{text}, {when}'))
    for row in transfer['barriers'][:1]:
        size = f'{"at least " * row["is_lower_bound"]}{1000 * row["energy"]:.1f} meV per period'
        lines.append(('Barrier without stress', size + ', with the surrogate' * (incoming['traced_by'] != 'engine')))
    return lines + [('Product', product_text(product)) for product in transfer['products']]


def property_columns(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the headline values of a barrier, solutes or a crack, by the names of their columns in a table."""
    strongest = summary.get('solutes', {}).get('strongest', {})
    element = min(strongest, key=lambda name: strongest[name]['binding_energy'], default=None)
    values = {**summary, 'strongest': {'element': element, **strongest.get(element, {})}}
    values['kocks'] = summary.get('kinks', {}).get('kocks') or {}
    values['crack'] = {'outcome': summary.get('slip_transfer', {}).get('outcome'), **summary.get('crack', {})}
    return {
        column: values.get(key, {}).get(name) if name else values.get(key)
        for column, (key, name) in PROPERTY_COLUMNS.items()
    }
