"""The files of a result."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from aiida import orm

from aiida_ilgf.analysis.plots import plot_core
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.cluster_files import name_engine, write_extxyz, write_lammps_data
from aiida_ilgf.formats.green_table import DEFAULT_RADII, green_table, sites_around_origin, write_green_table
from aiida_ilgf.formats.lgfcar import write_lgfcar, write_region_xyz
from aiida_ilgf.formats.phonopy import write_force_constants
from aiida_ilgf.formats.training_set import write_training_set
from aiida_ilgf.green.waves import line_matrix
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.provenance.calls import force_calls
from aiida_ilgf.report import folder as output_folder
from aiida_ilgf.report.page import render_report
from aiida_ilgf.report.properties import write_properties
from aiida_ilgf.report.results import Results
from aiida_ilgf.study.preview import check_dense_size
from aiida_ilgf.workflows.base.ports import read

_PHONOPY_FILES = {'lower': 'phonopy_bulk.yaml', 'upper': 'phonopy_upper.yaml', 'interface': 'phonopy_interface.yaml'}


def write_results(
    results: Results,
    folder: Path,
    *,
    green: bool,
    lgfcar: bool = False,
    lammps: bool = False,
    phonopy: bool = False,
    training_set: bool = False,
) -> tuple[list[str], list[str]]:
    """Write what there is of a result. Return the names of its files, and the new ones of any that were in the way."""
    if (lgfcar or phonopy) and results.green is None:
        raise InputError("The workflow has no Green's function. Leave out --lgfcar and --phonopy.")
    if phonopy and results.nodes['green_function'].creator is None:
        raise InputError(
            "This Green's function was stored without its force constants. Leave this option out.", '--phonopy'
        )
    if lammps and results.core is None:
        raise InputError('There is no core to write. Leave this option out.', '--lammps')

    def write(scratch: Path) -> None:
        if training_set:
            _write_calls(results, scratch)
        if results.green is not None and (green or lgfcar):
            _write_green(results, scratch, npz=green, lgfcar=lgfcar)
        if results.core is not None:
            _write_core(results, scratch, lammps=lammps)
        if results.green is not None:
            write_properties(results.properties, results.green.get_bicrystal(), scratch)
        (scratch / 'report.html').write_text(render_report(results.node), encoding='utf-8')
        if phonopy:
            inputs = results.nodes['green_function'].creator.inputs.constants.creator.inputs
            for part in filter(inputs.__contains__, _PHONOPY_FILES):
                write_force_constants(inputs[part].get_force_constants(), scratch / _PHONOPY_FILES[part])
        if summary['engine']:
            for path in (*scratch.glob('*.extxyz'), *scratch.glob('*.lammps')):
                name_engine(path, summary['engine']['description'])

    summary = results.summary()
    return output_folder.fill(folder, summary, write)


def _write_calls(results: Results, folder: Path) -> None:
    nodes = [results.node, results.core, results.nodes.get('ranking'), *results.nodes.get('cores', {}).values()]
    if not write_training_set(folder / 'training.extxyz', force_calls([*nodes, *results.properties.values()])):
        raise InputError('This result holds no force calls on clusters. Leave this option out.', '--training-set')


def _write_green(results: Results, folder: Path, *, npz: bool, lgfcar: bool) -> None:
    function = results.nodes['green_function'].get_green_function()
    bicrystal = function.constants.bicrystal
    if results.core is not None:
        cluster = results.core.get_cluster()
        sites, regions, atoms, periods = cluster.line_sites, cluster.regions, cluster.atoms, cluster.periods
        function, first = cluster.defect.response(function, cluster), cluster.turns == 0
    else:
        sites, regions = sites_around_origin(bicrystal, _radii(results))
        atoms, periods, first = bicrystal.atoms(sites), 1, np.ones(len(sites), dtype=bool)
    if npz:  # it holds G summed along the line, and so one period
        check_dense_size(first.sum(), (regions[first] < 3).sum())
        write_green_table(folder / 'green.npz', green_table(function, sites[first, :2], regions[first]))
    if lgfcar:
        sources = np.flatnonzero(regions < 3)
        check_dense_size(len(sites), len(sources))
        write_lgfcar(folder, atoms, regions, line_matrix(function, sites, sites[sources], periods), sources)
        write_region_xyz(folder / 'regions.xyz', atoms, regions)


def _radii(results: Results) -> Array:
    """Return the radii that a workflow without a core was given, or else the default ones."""
    node = results.node
    inputs = {name: node.inputs[name] for name in node.inputs} if isinstance(node, orm.ProcessNode) else {}
    if 'regions' not in inputs:
        return radii_of(DEFAULT_RADII)
    grains = results.nodes['green_function'].get_bicrystal().grains
    try:
        burgers = character_of(read(inputs, 'dislocation'), grains).burgers if 'dislocation' in inputs else None
        return radii_of(read(inputs, 'regions'), burgers)
    except InputError:  # the workflow has failed for this very reason, and says so
        return radii_of(DEFAULT_RADII)


def _write_core(results: Results, folder: Path, *, lammps: bool) -> None:
    relaxed = results.nodes['core'].get_relaxed()
    analysis = results.nodes['analysis'].get_analysis() if 'analysis' in results.nodes else None  # a crack has none
    write_extxyz(folder / 'relaxed.extxyz', relaxed.cluster, analysis, relaxed.forces)
    if analysis is not None:
        plot_core(relaxed.cluster, results.nodes['green_function'].get_bicrystal(), analysis).savefig(
            folder / 'core.png'
        )
    if lammps:
        write_lammps_data(folder / 'relaxed.lammps', relaxed.cluster)
