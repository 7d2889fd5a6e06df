"""AiiDA nodes: thin wrappers of the physics objects."""

from aiida_ilgf.data.core import ClusterData, CoreAnalysisData, CoreData, StepData
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData, GrainsData, JoinedData
from aiida_ilgf.data.model import ModelData
from aiida_ilgf.data.structures import ForcesData, StructuresData

__all__ = [
    'BicrystalData',
    'ClusterData',
    'CoreAnalysisData',
    'CoreData',
    'ForceConstantsData',
    'ForcesData',
    'GrainsData',
    'GreenFunctionData',
    'JoinedData',
    'ModeData',
    'ModelData',
    'StepData',
    'StructuresData',
]
