"""Calculation functions from displacements to the Green's function."""

from __future__ import annotations

from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_ilgf.calculations.function import perform
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData, JoinedData
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.study.chain import steps
from aiida_ilgf.study.chain.values import MeasuredConstants


def constants_of(node: Any, keep_cell: bool) -> ForceConstants:
    """Return the force constants in one of our nodes, or in one of aiida-phonopy's."""
    if isinstance(node, ForceConstantsData):
        return node.get_force_constants()
    from aiida_ilgf.formats.phonopy import from_phonopy_node  # phonopy is slow to import

    return from_phonopy_node(node, keep_cell=keep_cell)


@calcfunction
def displace(
    structure: orm.StructureData | BicrystalData,
    size: orm.Float,
    amplitude: orm.Float,
    line_size: orm.Float | None = None,
) -> StructuresData:
    """Return the supercell of a crystal or an interface, followed by its symmetry-distinct displacements."""
    return perform(steps.displace, locals())


@calcfunction
def strain(structure: orm.StructureData) -> StructuresData:
    """Return the uniformly strained cells whose stresses give a crystal's elastic constants."""
    return perform(steps.strain, locals())


@calcfunction
def collect_force_constants(
    structure: orm.StructureData | BicrystalData,
    size: orm.Float,
    amplitude: orm.Float,
    results: ForcesData,
    strained: ForcesData | None = None,
    line_size: orm.Float | None = None,
) -> ForceConstantsData:
    """Return the force constants from the results of ``displace``, and elastic constants from those of ``strain``."""
    return perform(steps.collect_force_constants, locals())


@calcfunction
def add_stress_strain(constants: ForceConstantsData, strained: ForcesData) -> ForceConstantsData:
    """Return existing force constants with the elastic constants from the results of ``strain`` beside them."""
    return perform(steps.add_stress_strain, locals())


@calcfunction
def import_phonopy(phonopy: orm.Data, keep_cell: orm.Bool) -> ForceConstantsData:
    """Return the force constants of a node of aiida-phonopy. An interface must keep its cell."""
    return perform(lambda phonopy, keep_cell: MeasuredConstants(constants_of(phonopy, keep_cell)), locals())


@calcfunction
def join_force_constants(
    bicrystal: BicrystalData,
    lower: ForceConstantsData,
    upper: ForceConstantsData | None = None,
    interface: ForceConstantsData | None = None,
    settings: orm.Dict | None = None,
) -> JoinedData:
    """Return the force constants of the infinite bicrystal, projected onto the sum rules."""
    return perform(steps.join_force_constants, locals())


@calcfunction
def solve_green_function(
    constants: JoinedData, settings: orm.Dict | None = None, given: orm.List | None = None
) -> dict[str, orm.Data]:
    """Return the ``green_function`` with its diagnostics or, if there is none, the ``unstable_mode``."""
    return perform(steps.solve_green_function, locals())
