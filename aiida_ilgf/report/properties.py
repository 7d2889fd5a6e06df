"""The results besides the core in words, in the report, and as files."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from matplotlib.figure import Figure

from aiida_ilgf.analysis.plots import plot_core
from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.energetics.core_energy import CONVENTION
from aiida_ilgf.energetics.plots import plot_gamma
from aiida_ilgf.errors import caught_warnings
from aiida_ilgf.formats.cluster_files import write_extxyz
from aiida_ilgf.kinks.plots import plot_kinks
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.properties import plots
from aiida_ilgf.properties.crack import plots as crack_plots
from aiida_ilgf.report.results import summary_of
from aiida_ilgf.report.section import Section
from aiida_ilgf.report.text import property_lines
from aiida_ilgf.transfer.plots import plot_transfer

_EVENTS = {
    'start': 'The dislocation at its initial position.',
    'arrival': 'The dislocation as it reaches the interface.',
    'critical': 'The dislocation under the critical stress.',
    'end': 'The products of the reaction.',
}
_CRITERIA = ('Grain', 'Plane', 'b (Å)', 'Residual |b| (Å)', 'm′', 'Resolved stress (GPa)')
_CRITERIA_NOTE = (
    'The table lists the slip systems on which the dislocation could leave the interface. They are sorted by '
    'increasing residual Burgers vector and then by the Luster–Morris parameter m′. These two criteria are purely '
    'geometric, and the resolved stress does not affect the order. The actual glide plane of each outgoing '
    'dislocation is given under Product.'
)


def _figures(name: str, result: Any, bicrystal: Bicrystal) -> Iterator[tuple[str, Figure, str]]:
    """Yield the name of each figure's file, the figure, and its caption."""
    if name == 'barrier':
        yield 'barrier.png', plots.plot_barrier(result), 'The energy per period along the minimum-energy path.'
    elif name == 'kinks':
        yield (
            'kinks.png',
            plot_kinks(result),
            'The shape of the kinked dislocation, and the activation enthalpy against the stress.',
        )
    elif name == 'solutes':
        yield (
            'solutes.png',
            plots.plot_solutes(result),
            'The binding energy on each site. A negative energy means that the site attracts the solute.',
        )
    elif name == 'gamma_surface':
        yield (
            'gamma.png',
            plot_gamma(result),
            'The fault energy against the shift of the upper crystal, with the atoms relaxed only along z.',
        )
    elif name == 'slip_transfer':
        caption = (
            'The stable and unstable equilibrium states along the glide path. A triangle marks a barrier that is only '
            'a lower bound.'
        )
        yield 'transfer.png', plot_transfer(result), caption
        for event, cluster in result.events.items():
            with caught_warnings():  # products on their way out need not lie within the Burgers circuit
                analysis = analyze(cluster, bicrystal)
            yield f'transfer_{event}.png', plot_core(cluster, bicrystal, analysis), _EVENTS[event]
    elif name == 'crack':
        yield (
            'core.png',
            crack_plots.plot_tip(result.core.cluster, bicrystal, result.tip),
            'The crack tip at the applied K.',
        )
        if (trapping := result.trapping) is not None:
            yield (
                'trapping.png',
                crack_plots.plot_trapping(trapping, result.k_griffith),
                "The tip's position against K.",
            )
            yield 'beyond.png', crack_plots.plot_tip(trapping.beyond, bicrystal, trapping.tip), 'The tip just above K₊.'


def property_sections(nodes: Mapping[str, Any], green: GreenFunctionData) -> Iterator[Section]:
    """Yield the section of each result, given its node by name."""
    for name, node in nodes.items():
        title, note = name.replace('_', ' ').capitalize(), CONVENTION * (name == 'core_energy')
        section = Section(title, property_lines(summary_of(node, green)), note=note, sources=[(title, node)])
        for _, figure, caption in _figures(name, node.get_result(), green.get_bicrystal()):
            section.draw(figure, caption)
        if name == 'slip_transfer':
            section.header, section.note = _CRITERIA, _CRITERIA_NOTE
            section.rows = [_criterion(row) for row in node.summary[name]['criteria']]
        yield section


def _criterion(row: Mapping[str, Any]) -> tuple[str, ...]:
    numbers = (f'{row[key]:z.3f}' for key in ('residual', 'm_prime', 'resolved_stress'))
    return row['grain'], row['glide_plane'], ', '.join(f'{value:z.2f}' for value in row['burgers']), *numbers


def write_properties(nodes: Mapping[str, Any], bicrystal: Bicrystal, folder: Path) -> None:
    """Write the files of each result, given its node by name."""
    for name, node in nodes.items():
        result = node.get_result()
        for file, figure, _ in _figures(name, result, bicrystal):
            figure.savefig(folder / file)
        if name == 'barrier':
            ase.io.write(folder / 'path.extxyz', result.images)
            write_extxyz(folder / 'saddle.extxyz', result.saddle)
        elif name == 'kinks' and result.structures:
            ase.io.write(folder / 'kinks.extxyz', result.images)
        elif name == 'slip_transfer':
            ase.io.write(folder / 'transfer.extxyz', result.images)
        elif name == 'gamma_surface':
            np.savetxt(folder / 'gamma.csv', result.rows().round(6) + 0, '%.6f', ',', header='x,y,energy', comments='')
        elif name == 'solutes':
            rows = result.rows()
            with (folder / 'solutes.csv').open('w', encoding='utf-8', newline='') as table:
                writer = csv.DictWriter(table, list(rows[0]), lineterminator='\n')
                writer.writeheader()
                writer.writerows(rows)
            for element, atoms in result.strongest.items():
                ase.io.write(folder / f'solute_{element}.extxyz', atoms)
