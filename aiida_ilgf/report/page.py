"""One self-contained HTML page about a study. It names nodes by UUID, so it reads the same in any profile."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from datetime import UTC
from importlib.resources import files
from itertools import pairwise
from typing import Any

import jinja2
import numpy as np
from aiida import orm

from aiida_ilgf.analysis import plots
from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.data.core import CoreData
from aiida_ilgf.engines.registry import title_of
from aiida_ilgf.errors import IlgfError, IlgfWarning
from aiida_ilgf.green.diagnostics import describe
from aiida_ilgf.provenance.cost import cost_in
from aiida_ilgf.provenance.graph import load
from aiida_ilgf.provenance.origin import engine_behind
from aiida_ilgf.provenance.steps import cluster_of
from aiida_ilgf.relaxation import machine
from aiida_ilgf.report.nodes import Findings, gather
from aiida_ilgf.report.properties import property_sections
from aiida_ilgf.report.results import INPUT_WARNINGS, summary_of
from aiida_ilgf.report.section import Section
from aiida_ilgf.report.text import COST_HEADER, cost_rows, error_text, indices, property_lines
from aiida_ilgf.study.chain.core_steps import ranking_warnings
from aiida_ilgf.study.dft.effects import by_effect
from aiida_ilgf.transfer.fate import fate_text

_INTERFACES = {'none': 'perfect crystal', 'tilt': 'tilt boundary', 'twist': 'twist boundary', 'fault': 'stacking fault'}
_INTERFACES |= {'two-phase': 'two-phase interface', 'given': 'interface'}
_HEADLINE = {
    'Position (x, z)': 'Core position (x, z)',
    'Partials (x, z)': 'Partials (x, z)',
    'Expected error': 'Expected error of the atomic positions',
    'Outcome': 'Outcome',
    'Energy': 'Interface energy',
}
"""The facts of the sections that the page opens with, and what they are called there."""


def render_report(node: Any) -> str:
    """Return the page of a study, any other workflow of the chain, or a result, whether or not it has ended well."""
    found = gather(load(node))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', IlgfWarning)
        progress, structure = (parts[:1], parts[1:]) if (parts := _core(found)) else ([], [])
        properties = [*property_sections(found.properties, found.green)] if found.green else []
        sections = [*structure, *_ranking(found), *properties, *_interface(found)]
        sections += [*progress, *_green(found), *_cost(found)]
    records = (found.bicrystal, found.green, found.state, found.analysis, *found.properties.values())
    cautions = [text for record in records if record for text in record.warnings]
    cautions += [str(warning.message) for warning in caught if warning.category is IlgfWarning]
    cautions += ranking_warnings(found.ranking) + found.node.base.extras.get(INPUT_WARNINGS, [])
    subject = _subject(next((record.system for record in records[::-1] if record), {}))
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.from_string((files(__package__) / 'report.html.j2').read_text('utf-8')).render(
        title=found.node.label or subject or 'Study',
        subject=subject if found.node.label else '',
        node=found.node,
        created=f'{found.node.ctime.astimezone(UTC):%Y-%m-%d %H:%M} UTC',
        kind=getattr(found.node, 'process_label', type(found.node).__name__),
        **_status(found),
        cautions=by_effect(cautions, found.state and found.state.base.attributes.get('error', None)),
        headline=_headline(found, sections),
        sections=sections,
    )


def _headline(found: Findings, sections: list[Section]) -> list[tuple[str, str]]:
    """Return the results with their errors, and the engine that has computed them."""
    facts = [fact for section in sections for fact in section.facts if fact[0] in _HEADLINE]
    facts += [line for node in found.properties.values() for line in property_lines(summary_of(node, found.green))]
    if (engine := engine_behind(found.node)) and sections:
        facts.append(('Engine', engine.description))
    return [(_HEADLINE.get(label, label), text) for label, text in dict.fromkeys(facts)]


def _subject(system: Mapping[str, Any]) -> str:
    if 'interface' not in system:
        return system.get('formula', '')
    kind = _INTERFACES.get(system['interface'], system['interface'])
    text = ' '.join(filter(None, (system['formula'], indices(system['plane'], '()'), kind)))
    return f'{text}, b = {indices(system["burgers"])}' if system.get('burgers') else text


def _status(found: Findings) -> dict[str, str]:
    node = found.node
    if isinstance(node, CoreData):
        converged = node.base.attributes.get('converged')
        return {'status': 'Converged' if converged else 'Not converged', 'tone': 'good' if converged else 'bad'}
    if not isinstance(node, orm.ProcessNode):
        return {'status': 'Stored', 'tone': 'good'}
    if node.is_finished_ok:
        return {'status': 'Finished', 'tone': 'good'}
    if not node.is_terminated:
        return {
            'status': 'Paused' if node.paused else 'Running',
            'tone': 'open',
            'message': 'The workflow has not finished, and this report shows its current state.',
        }
    if node.is_finished:
        return {'status': f'Failed with status {node.exit_status}', 'tone': 'bad', 'message': node.exit_message or ''}
    last_line = (node.exception or node.process_status or '').strip().rpartition('\n')[2]
    return {'status': 'Killed' if node.is_killed else 'Crashed', 'tone': 'bad', 'message': last_line}


def _numbers(values: Iterable[float], digits: int = 2) -> str:
    return '(' + ', '.join(f'{value:z.{digits}f}'.replace('-', '−') for value in values) + ')'


def _interface(found: Findings) -> list[Section]:
    if (node := found.bicrystal) is None:
        return []
    system, bicrystal = node.system, node.get_bicrystal()
    section = Section('Crystal' if bicrystal.is_perfect else 'Interface', sources=[('Bicrystal', node)])
    facts = {
        'Material': system['formula'],
        'Plane, z = 0': indices(system.get('plane', ()), '()'),
        'Line, along y': indices(system.get('line', ())),
        'Period along x': f'{bicrystal.periods[0, 0]:.3f} Å',
        'Period along y': f'{bicrystal.periods[1, 1]:.3f} Å',
    }
    if system['interface_energy'] is not None and not bicrystal.is_perfect:
        facts['Energy'] = f'{system["interface_energy"]:.1f} mJ/m²'
    if (strains := np.abs(np.linalg.eigvalsh(bicrystal.grains.strains)).max(axis=1)).max() > 5e-5:
        facts['Largest strain'] = '{:.2%} in the lower crystal, {:.2%} in the upper'.format(*strains)
    section.facts = [(label, text) for label, text in facts.items() if text]
    caption = 'The relaxed structure, seen along the line. The shade of an atom gives its position along the line.'
    if region := found.green and found.green.diagnostics.get('region'):
        rows = range(region['first_row'], region['first_row'] + region['rows'])
        caption += (
            ' Right: how much each atom differs from the bulk. Two numbers are computed: the change of its force '
            'constants, as a fraction of the largest one, and its distance from the bulk site, in Å. Both have the '
            'same tolerance, so the plot shows whichever is larger.'
        )
        section.draw(plots.plot_interface(bicrystal, rows, np.array(region['mismatch'], dtype=float)), caption)
    else:
        section.draw(plots.plot_interface(bicrystal), caption)
    return [section]


def _green(found: Findings) -> list[Section]:
    section = Section('Green’s function')
    for node in found.force_constants:
        part = 'interface' if 'interface' in node.system else node.system['formula']
        section.sources.append((f'Force constants, {part}', node))
    if found.mode:
        section.note = found.mode.base.attributes.get('message')
        section.sources.append(('Unstable mode', found.mode))
    elif found.green is None:
        section.note = "The Green's function has not been computed yet."
    else:
        section.sources.append(('Green’s function', found.green))
        if diagnostics := found.green.diagnostics:
            section.facts = [line for line in describe(diagnostics) if line[0] != 'Warning']
            section.draw(
                plots.plot_spectrum(*(diagnostics['stability'][key] for key in ('kx', 'eigenvalues'))),
                'The lowest eigenvalue of the force constants against the wave vector kx. It is positive if the '
                'interface is stable.',
            )
    return [section] if section.sources else []


def _core(found: Findings) -> list[Section]:
    if (state := found.state) is None or found.green is None or 'crack' in found.properties:
        return []
    call, green = state.creator, found.green.get_green_function()
    if isinstance(state, CoreData):
        relaxed = state.get_relaxed()
    else:
        relaxed = machine.outcome(green, cluster_of(state).get_cluster(), state.get_steps())
    source = [('Core' if isinstance(state, CoreData) else 'Newest step', state)]
    settings, engines = call.inputs.settings, call.inputs.engines.get_dict()

    fate = found.analysis and found.analysis.get_analysis().fate
    progress = Section('Convergence', sources=source)
    ending = {'running': 'not converged', 'escaped': 'moved out of region 1'}.get(relaxed.status, relaxed.status)
    names = {role: title_of(engine['name']) for role, engine in engines.items()}
    progress.facts = [('State', ending), ('Force calls', f'{relaxed.force_calls} by {names["engine"]}')]
    if 'surrogate' in names:
        progress.facts.append(('Surrogate calls', f'{relaxed.surrogate_calls} by {names["surrogate"]}'))
    if relaxed.exterior_calls:
        progress.facts.append(('Force calls on the exterior', str(relaxed.exterior_calls)))
    if relaxed.noise:
        progress.facts.append(('Noise in the forces', f'about {1000 * relaxed.noise:.2g} meV/Å'))
    progress.facts += [('Method', settings['method']), ('Recenterings of the regions', str(relaxed.recenterings))]
    if relaxed.max_force is not None:
        forces = f'{1000 * relaxed.max_force:.1f} meV/Å, for a target of {1000 * settings["max_force"]:g} meV/Å'
        progress.facts.insert(1, ('Largest force', forces))
        # A call on the undislocated cluster, or one that probes for a saddle, leaves a gap.
        history = np.full(relaxed.force_calls, np.nan)
        for earlier, step in pairwise(found.steps):
            if earlier['phase'] == 'relax' and step['force_calls'] > earlier['force_calls']:
                history[earlier['force_calls']] = step['max_force'] or np.nan
        progress.draw(
            plots.plot_convergence([*history], settings['max_force']), 'The largest force component in regions 1 and 2.'
        )
    structure = _structure(found, relaxed.cluster, green.constants.bicrystal)
    if relaxed.error:
        structure.facts.append(('Expected error', f'{error_text(relaxed.error)}. {relaxed.advice}'))
    structure.facts += [('Outcome', fate_text(fate))] if fate else []
    structure.title = 'Core' if relaxed.converged else 'Products' if fate else 'Core, not converged'
    structure.sources = source + [('Analysis', found.analysis)] * bool(found.analysis)
    return [progress, structure]


def _structure(found: Findings, cluster: Any, bicrystal: Any) -> Section:
    sizes = np.bincount(cluster.regions, minlength=4)[1:]
    section = Section('Core', [('Burgers vector', f'{_numbers(cluster.burgers, 3)} Å')])
    if abs(cluster.step) > 1e-6:
        section.facts.append(('Step', f'{cluster.step:.3f} Å'))
    if cluster.periods > 1:
        section.facts.append(('Periods along the line', str(cluster.periods)))
    if any(stress := cluster.dislocation.stress or ()):
        section.facts.append(('Stress', f'{_numbers(stress, 3)} GPa as xx, yy, zz, yz, xz, xy'))
    regions = f'radii {_numbers(cluster.radii, 1)} Å, with {" + ".join(f"{size:,}" for size in sizes)} atoms'
    section.facts.append(('Regions 1, 2, 3', regions))
    try:
        analysis = found.analysis.get_analysis() if found.analysis else analyze(cluster, bicrystal)
    except IlgfError as error:
        section.note = f'This state cannot be analyzed. {error}'
        return section
    section.facts.append(('Position (x, z)', f'{_numbers(analysis.core)} Å'))
    if len(analysis.partials) > 1:
        section.facts.append(('Partials (x, z)', ', '.join(map(_numbers, analysis.partials)) + ' Å'))
    for label, vector in (('Burgers circuit', analysis.circuit_burgers), ('Nye integral', analysis.nye_burgers)):
        section.facts.append((label, f'{_numbers(vector, 3)} Å' if np.isfinite(vector).all() else 'not found'))
    section.draw(
        plots.plot_core(cluster, bicrystal, analysis),
        'Differential displacements. An arrow shows how two neighbors have moved against each other.',
    )
    section.draw(plots.plot_nye(cluster, bicrystal, analysis), 'The Nye tensor: the density of Burgers vector.')
    return section


def _ranking(found: Findings) -> list[Section]:
    if not found.starts:
        return []
    section = Section(
        'Starts',
        note=(
            'Energies are per period of the line. Starts that relaxed to the same core structure have the same group '
            'number.'
        ),
    )
    section.header = ('Start', 'From (Å)', 'To (Å)', 'Force calls', 'Group', 'Energy (meV)')
    ranked = {row['name']: row for row in (found.ranking['cores'] if found.ranking else ())}
    for name in dict.fromkeys([*ranked, *sorted(found.starts, key=lambda name: (len(name), name))]):
        core, row = found.starts[name], ranked.get(name, {})
        position, calls, converged = core.base.attributes.get_many(['core', 'force_calls', 'converged'])
        energy = '–' if converged else row.get('outcome', 'not converged')
        if row.get('energy') is not None:
            energy = f'{1000 * row["energy"]:z.1f}' + (f' ± {1000 * row["error"]:.1f}' if row['error'] else '')
        label, places = name.removeprefix('start_'), (_numbers(core.system['start']), _numbers(position))
        section.rows.append(
            (label, *places, str(calls), '–' if row.get('group') is None else str(row['group']), energy)
        )
        section.sources.append((f'Core of start {label}', core))
    section.sources += [('Ranking', found.ranking)] if found.ranking else []
    return [section]


def _cost(found: Findings) -> list[Section]:
    if not (cost := cost_in(found.graph)).stages:
        return []
    note = 'Stages taken from earlier runs are included. Times are those of the engine, without the wait in a queue.'
    return [Section('Cost', header=COST_HEADER, rows=cost_rows(cost), sums=2, note=note)]
