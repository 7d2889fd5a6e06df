"""What a study or a core has produced, however it ended."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, cast

from aiida import orm
from aiida.common import LinkType

from aiida_ilgf import __version__
from aiida_ilgf.data.core import CoreAnalysisData, CoreData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.record import RecordData
from aiida_ilgf.data.result import NAMES, ResultData, by_name
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.diagnostics import describe
from aiida_ilgf.provenance.graph import called_by, starting_at
from aiida_ilgf.provenance.origin import engine_behind
from aiida_ilgf.provenance.steps import cluster_of, last_step
from aiida_ilgf.relaxation import machine
from aiida_ilgf.report.text import error_text, property_lines
from aiida_ilgf.study.chain.core_steps import analysis_of, ranking_warnings
from aiida_ilgf.study.dft.effects import by_effect
from aiida_ilgf.transfer.fate import detailed, fate_text
from aiida_ilgf.words import number_of

SUMMARY_VERSION = 1
INPUT_WARNINGS = 'ilgf_input_warnings'
"""The extra that holds the warnings which a study has drawn before it was launched."""

_ANALYZED = ('partials', 'partial_burgers', 'circuit_burgers', 'outcome', 'products')
_WORKFLOWS = {f'aiida.workflows:ilgf.{name}' for name in ('study', 'green', 'core', 'starts', *NAMES)}


@dataclass(frozen=True)
class Results:
    """The nodes of a result, by the names of a study's outputs. Those that were never reached are missing."""

    node: orm.Node
    nodes: dict[str, Any]

    @property
    def green(self) -> GreenFunctionData | None:
        """The Green's function."""
        return self.nodes.get('green_function')

    @property
    def core(self) -> CoreData | None:
        """The lowest core, or the last good state of one that has not converged."""
        return self.nodes.get('core')

    @property
    def properties(self) -> dict[str, ResultData]:
        """The barrier, the solutes and the crack, as far as there are any."""
        return by_name(node for node in self.nodes.values() if isinstance(node, ResultData))

    @property
    def failure(self) -> str | None:
        """Why the workflow has not succeeded."""
        if not isinstance(node := self.node, orm.ProcessNode) or node.is_finished_ok:
            return None
        cause = (node.exception or '').strip().rpartition('\n')[2]
        return node.exit_message or f'The workflow was {"killed" if node.is_killed else f"stopped by {cause}"}.'

    @property
    def warnings(self) -> list[str]:
        """All warnings about the result."""
        texts = [text for node in self.nodes.values() if isinstance(node, RecordData) for text in node.warnings]
        texts += self.node.base.extras.get(INPUT_WARNINGS, [])
        texts += ranking_warnings(self.nodes.get('ranking'))
        ranked = [row['name'] for row in self.nodes['ranking']['cores']] if 'ranking' in self.nodes else []
        for name, core in self.nodes.get('cores', {}).items():
            if not core.base.attributes.get('converged') and name not in ranked:
                texts.append(f'The core of {name} has not converged, and is left out of the ranking.')
        return by_effect(texts, self.core.base.attributes.get('error', None) if self.core else None)

    def summary(self) -> dict[str, Any]:
        """Return the content of ``summary.json``."""
        records = [self.nodes[name] for name in ('bicrystal', 'green_function', 'core') if name in self.nodes]
        system = {key: value for record in records for key, value in record.system.items()}
        summary = {
            'format_version': SUMMARY_VERSION,
            'aiida_ilgf': __version__,
            'uuid': self.node.uuid,
            'pk': self.node.pk,
            'name': self.node.label,
            'success': self.failure is None,
            'exit_status': getattr(self.node, 'exit_status', None),
            'message': self.failure,
            'interface_energy': system.pop('interface_energy', None),
            'system': system,
            'engine': (engine := engine_behind(self.node)) and asdict(engine),
        }
        if self.core is not None:
            keys = ('converged', 'status', 'max_force', 'core', 'center', 'radii', 'region_sizes', 'recenterings')
            summary |= {key: self.core.base.attributes.get(key) for key in keys} | self._calls()
            later = {'periods': 1, 'elongation': [0.0, 0.0], 'error': None, 'advice': None, 'noise': 0.0}
            summary |= {key: self.core.base.attributes.get(key, None) or default for key, default in later.items()}
            summary['holding_force'] = self.core.base.attributes.get('holding_force', None)
            analysis = self.nodes['analysis'].base.attributes.all if 'analysis' in self.nodes else {}
            summary |= {key: analysis.get(key) for key in _ANALYZED}
            summary['splitting'] = self.nodes['analysis'].get_analysis().splitting if analysis else None
        elif self.failure is not None:
            summary |= {'converged': False, 'force_calls': 0, 'max_force': None, 'core': None}
        if 'ranking' in self.nodes:
            summary['ranking'] = self.nodes['ranking'].get_dict()
        for node in self.properties.values():
            summary |= summary_of(node, self.green)
        sources = {'core': self.core, **self.properties}
        if moments := {
            name: own for name, node in sources.items() if node and (own := node.base.attributes.get('moments', None))
        }:
            summary['moments'] = moments
        stored = {name: node.uuid for name, node in self.nodes.items() if getattr(node, 'is_stored', False)}
        return summary | {
            'warnings': self.warnings,
            'nodes': stored,
            'diagnostics': self.green and self.green.diagnostics,
        }

    def _calls(self) -> dict[str, int]:
        """Count the evaluations of all starts, and those that ranked them."""
        cores = self.nodes.get('cores', {'': self.core}).values()
        calls = {
            key: sum(core.base.attributes.get(key, 0) for core in cores)
            for key in ('force_calls', 'surrogate_calls', 'exterior_calls')
        }
        if 'ranking' in self.nodes and 'results' in (inputs := self.nodes['ranking'].creator.inputs):
            calls['force_calls'] += inputs.results.count
        return calls

    def lines(self) -> list[tuple[str, str]]:
        """Return the result as labels with their texts, without the warnings."""
        summary, lines = self.summary(), []
        if summary['interface_energy']:
            lines.append(('Interface energy', f'{summary["interface_energy"]:.1f} mJ/m²'))
        if summary['diagnostics']:
            lines += [line for line in describe(summary['diagnostics']) if line[0] != 'Warning']
        if self.core is not None:
            state = 'converged' if summary['converged'] else 'ended' if summary['outcome'] else 'not converged'
            force = '' if summary['max_force'] is None else f', largest force {summary["max_force"]:.2g} eV/Å'
            lines.append(('Regions', ' + '.join(map(str, summary['region_sizes'])) + ' atoms'))
            lines.append(('Relaxation', f'{state} after {number_of(summary["force_calls"], "force call")}{force}'))
            lines.append(('Core', _place(summary['core'])))
            if summary['outcome']:
                lines.append(('Outcome', fate_text(summary)))
            if len(summary['partials'] or ()) > 1:
                lines.append(('Partials', '; '.join(map(_place, summary['partials']))))
            elif summary['splitting']:
                lines.append(('Partials', f'overlapping, about {summary["splitting"]:.1f} Å apart'))
            if summary['noise']:
                lines.append(('Noise', f'about {1000 * summary["noise"]:.2g} meV/Å in the forces'))
            if summary['error']:
                lines.append(('Error', f'{error_text(summary["error"])}. {summary["advice"] or ""}'))
        for row in summary.get('ranking', {}).get('cores', ()):
            energy = 'unknown' if row['energy'] is None else f'{row["energy"]:+.4f} eV per period'
            texts = [f'group {row["group"]} at {_place(row["core"])}, energy {energy}'] * (row['group'] is not None)
            lines.append((row['name'], '; '.join(texts + ([fate_text(row)] if 'outcome' in row else []))))
        moments = [(f'Moments ({name})', _ranges(own)) for name, own in summary.get('moments', {}).items()]
        return lines + property_lines(summary) + moments


def summary_of(node: ResultData, green: GreenFunctionData | None) -> dict[str, Any]:
    """Return a result's entries of ``summary.json``, with those that are derived from its arrays and its crystals."""
    if green is None or (transfer := node.summary.get('slip_transfer')) is None:
        return node.summary
    return {'slip_transfer': detailed(transfer, node.get_result(), green.get_bicrystal().grains)}


def _ranges(moments: dict[str, list[float]]) -> str:
    texts = {kind: ' to '.join(dict.fromkeys(f'{end:z.2f}' for end in ends)) for kind, ends in moments.items()}
    return '; '.join(f'{kind} {text} μB' for kind, text in texts.items())


def _place(point: list[float]) -> str:
    return f'x = {point[0]:z.2f}, z = {point[1]:z.2f} Å'


def results_of(node: orm.Node) -> Results:
    """Return the results of an ended workflow, of a core or of a Green's function."""
    nodes: dict[str, Any]
    if isinstance(node, CoreData | GreenFunctionData):
        nodes = {'core' if isinstance(node, CoreData) else 'green_function': node}
    elif isinstance(node, orm.WorkChainNode) and node.process_type in _WORKFLOWS:
        if not node.is_terminated:
            raise InputError(f'The workflow {node.pk} has not ended. Follow it with: verdi process status {node.pk}')
        nodes = node.base.links.get_outgoing(link_type=LinkType.RETURN).nested()
        nodes |= {port: node.inputs[port] for port in ('green_function', 'core') if port in node.inputs}
        if 'core' not in nodes:
            nodes |= _last_good_state(cast(int, node.pk))
    else:
        raise InputError(f"The node {node.pk} is not a study, a core or a Green's function. Give the PK of one.")
    if (core := nodes.get('core')) is not None:
        if 'green_function' not in nodes:
            if core.creator is None:
                raise InputError(
                    f'The core {core.pk} was stored without its provenance. Give a core that a workflow produced.'
                )
            nodes['green_function'] = core.creator.inputs.green
        if core.system.get('defect') == 'crack':
            nodes['crack'] = core.creator.inputs.crack
        elif 'analysis' not in nodes:
            nodes['analysis'] = CoreAnalysisData(
                analysis_of(core.get_relaxed(), nodes['green_function'].get_bicrystal())
            )
    return Results(node, nodes)


def _last_good_state(workflow: int) -> dict[str, Any]:
    """Return the newest state of a core that a failed or killed workflow did not get to return. It is not stored."""
    query = starting_at(called_by(workflow), ['*'])
    query.add_filter('start', {'attributes.process_label': 'CoreWorkChain'}).order_by({'start': {'ctime': 'desc'}})
    for run in query.all(flat=True):
        if 'core' in run.outputs:
            return {'core': run.outputs.core}
        if (step := last_step(run)) is not None:
            green, cluster = step.creator.inputs.green, cluster_of(step).get_cluster()
            relaxed = machine.outcome(green.get_green_function(), cluster, step.get_steps())
            core = CoreData(relaxed, core_position(relaxed.cluster, green.get_bicrystal()).tolist())
            core.base.attributes.set('warnings', step.warnings)
            return {'core': core, 'green_function': green}
    return {}
