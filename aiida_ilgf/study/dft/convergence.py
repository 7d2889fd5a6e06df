"""The stage that converges an engine's settings, its plot, and the study file with the converged settings."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from aiida_ilgf.inputs.model import merged
from aiida_ilgf.procedure import STAGES
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Inputs, Iterate, Orders, Publish, some
from aiida_ilgf.study.file import EngineChoice, Study, read_mapping

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TOLERANCES = {'fast': (0.1, 0.005), 'balanced': (0.05, 0.002), 'stringent': (0.02, 0.001)}
"""By protocol, the relative error allowed in moduli, interface energy and forces, and in the lattice parameter."""
_AXES = {'ecutwfc': 'ecutwfc (Ry)', 'kpoints_distance': 'kpoints_distance (1/Å)'}


def convergence(inputs: Inputs) -> Orders[None]:
    """Find the least expensive settings of the engine that meet the tolerances."""
    procedure = inputs['engine'].program.convergence()
    ports = 'crystal', 'upper_crystal', 'structure', 'interface', 'line', 'solutes', 'tolerance', 'strain_tolerance'
    found = yield Iterate('scan', procedure.func, **procedure.keywords, **some(inputs, *ports))
    yield Publish({'convergence': found})
    if found.failure:
        raise StageError(Exit.ERROR_NOT_CONVERGED, found.failure)


def converged_study(path: Path, study: Study, settings: Mapping[str, Any], folder: Path) -> str:
    """Return the text of a study file with other settings of its engine, and with paths that hold in ``folder``."""
    assert study.engine is not None

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(moved, value))
        if isinstance(value, str) and not os.path.isabs(value) and os.path.isfile(path.parent / value):
            return os.path.relpath((path.parent / value).resolve(), folder.resolve())
        return value

    data: dict[str, Any] = {'name': None, **moved(Study.respelled(read_mapping(path)))} | {'name': study.name}
    engine, name = EngineChoice.respelled(data['engine']), study.engine.name
    data['engine'] = engine | {name: merged(study.engine.settings.respelled(engine[name]), settings)}
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
    return f'# {", ".join(key for key in settings if key not in STAGES)} are from aiida-ilgf converge.\n{text}'


def plot_convergence(found: Mapping[str, Any]) -> Figure:
    """Draw each quantity against the cutoff and against the k-points, from the summary of a convergence study."""
    from aiida_ilgf.analysis.drawing import new_figure

    rows = list(dict.fromkeys((point['probe'], name) for point in found['points'] for name in point['values']))
    figure = new_figure(7, 0.5 + 1.3 * len(rows))
    grid = figure.subplots(len(rows), 2, sharex='col', squeeze=False)
    for (probe, name), panels in zip(rows, grid, strict=True):
        for scan, axes in zip(_AXES, panels, strict=True):
            _draw_curves(axes, [p for p in found['points'] if (p['probe'], p['scan']) == (probe, scan)], scan, name)
            if scan in found['settings']:
                axes.axvline(found['settings'][scan], color='gray', linestyle=':')
            if scan in found['settings'].get('core', ()):
                axes.axvline(found['settings']['core'][scan], color='gray', linestyle='--', linewidth=0.7)
        panels[0].set_ylabel(name, fontsize=8)
        panels[0].set_title(probe, fontsize=8, loc='left')
    for label, axes in zip(_AXES.values(), grid[-1], strict=True):
        axes.set_xlabel(label)
    grid[0, 1].invert_xaxis()
    if grid[0, 1].get_legend_handles_labels()[0]:
        grid[0, 1].legend(fontsize=7, frameon=False)
    return figure


def _draw_curves(axes: Axes, points: list[dict[str, Any]], scan: str, name: str) -> None:
    for width, own in groupby(points, key=lambda point: point['degauss']):
        curve = [(point[scan], point['values'][name]) for point in own]
        axes.plot(*zip(*curve, strict=True), 'o-', markersize=3, label=width and f'degauss {width:g} Ry')
    axes.tick_params(labelsize=8)
