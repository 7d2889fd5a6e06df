"""Convert between nodes and the plain values that the chain works with."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, get_args, get_type_hints

from aiida import orm
from ase import Atoms

from aiida_ilgf.analysis.structure import CoreAnalysis
from aiida_ilgf.data.core import ClusterData, CoreAnalysisData, CoreData, StepData
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData, GrainsData, JoinedData
from aiida_ilgf.data.model import ModelData
from aiida_ilgf.data.record import RecordData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.data.structures import ForcesData, StructuresData, from_structure_data, to_structure_data
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.procedure import Result
from aiida_ilgf.study.chain import values

_OPEN: dict[type, Callable[[Any], Any]] = {
    orm.StructureData: from_structure_data,
    orm.Dict: orm.Dict.get_dict,
    orm.List: orm.List.get_list,
    orm.BaseType: lambda node: node.value,
    StructuresData: StructuresData.get_atoms,
    ForcesData: ForcesData.get_results,
    GrainsData: lambda node: values.OrientedGrains(node.get_grains(), node.system),
    BicrystalData: lambda node: values.LocatedInterface(
        node.get_bicrystal(), node.get_atoms(), node.system['interface_energy'], node.system
    ),
    ForceConstantsData: lambda node: values.MeasuredConstants(node.get_force_constants(), node.get_stress_strain()),
    JoinedData: lambda node: values.JoinedConstants(node.get_joined(), node.get_stress_strain()),
    GreenFunctionData: lambda node: values.SolvedGreen(node.get_green_function(), node.diagnostics),
    ModeData: lambda node: values.Instability(node.get_mode(), *node.base.attributes.get_many(['in_bulk', 'message'])),
    ClusterData: ClusterData.get_cluster,
    StepData: StepData.get_steps,
    CoreData: CoreData.get_relaxed,
    CoreAnalysisData: CoreAnalysisData.get_analysis,
    ModelData: ModelData.get_model,
    ResultData: ResultData.get_result,
}


def value_of(node: orm.Data) -> Any:
    """Return what a node holds. A node of another plugin is returned unchanged."""
    return next((opened(node) for kind, opened in _OPEN.items() if isinstance(node, kind)), node)


def node_of(value: Any) -> orm.Data:
    """Return a new node that holds a value."""
    match value:
        case orm.Data():
            return value
        case bool() | int() | float() | str() | dict():
            return orm.to_aiida_type(value)
        case Model():
            return orm.Dict(value.model_dump(mode='json'))
        case Atoms():
            return to_structure_data(value)
        case [Atoms(), *_]:
            return StructuresData(value)
        case [Result(), *_]:
            return ForcesData.of(value)
        case list() | tuple():
            return orm.List([list(item) if isinstance(item, tuple) else item for item in value])
        case values.OrientedGrains():
            return GrainsData(value.grains, _origin(value.system))
        case values.LocatedInterface():
            return BicrystalData(value.bicrystal, value.cell, value.energy, _origin(value.system))
        case values.MeasuredConstants():
            node = ForceConstantsData(value.constants, value.stress_strain)
            node.base.attributes.set('system', node.system | value.system)
            return node
        case values.JoinedConstants():
            return JoinedData(value.joined, value.stress_strain)
        case values.SolvedGreen():
            return GreenFunctionData(value.green, value.diagnostics)
        case values.Instability():
            return ModeData(value.mode, in_bulk=value.in_bulk, message=value.message)
        case Cluster():
            return ClusterData(value)
        case CoreAnalysis():
            return CoreAnalysisData(value)
    return ResultData(value)


def _origin(system: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the energy of an interface that this one was made from."""
    return {key: value for key, value in system.items() if key != 'interface_energy'}


def arguments_of(function: Callable[..., Any], nodes: Mapping[str, orm.Data]) -> dict[str, Any]:
    """Return the values of nodes as the arguments of a function. Its annotations tell which model a mapping is."""
    hints, arguments = get_type_hints(function), {name: value_of(node) for name, node in nodes.items()}
    for name, value in arguments.items():
        kinds = (hints.get(name), *get_args(hints.get(name)))
        if isinstance(value, dict) and (model := next((kind for kind in kinds if _is_model(kind)), None)):
            arguments[name] = model.model_validate(value)
    return arguments


def _is_model(kind: Any) -> bool:
    return hasattr(kind, 'respelled')


def inherit(outputs: Iterable[Any], sources: Iterable[Any], warnings: Iterable[str] = ()) -> list[str]:
    """Give new records the ``system`` and the ``warnings`` of their sources, and return the warnings that are new.

    A query or a report then needs to read only one node.
    """
    records, texts = list(_records(sources)), list(warnings)
    inherited = [text for source in records for text in source.warnings]
    system = {key: value for source in reversed(records) for key, value in source.system.items()}
    for record in _records(outputs):
        texts += record.warnings
        record.base.attributes.set('system', system | record.system)
        record.base.attributes.set('warnings', list(dict.fromkeys(inherited + texts)))
    return [text for text in dict.fromkeys(texts) if text not in inherited]


def _records(nodes: Iterable[Any]) -> Iterator[RecordData]:
    for node in nodes:
        if isinstance(node, RecordData):
            yield node
        elif isinstance(node, Mapping):
            yield from _records(node.values())
