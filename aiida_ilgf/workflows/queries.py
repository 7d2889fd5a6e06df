"""Queries for cores, for their provenance, and for what depends on a node. No query opens an array."""

from aiida_ilgf.provenance.cost import Cost, JobRecord, StageCost, cost_of
from aiida_ilgf.provenance.queries import CoreRecord, Provenance, cores_from, find_cores, provenance_of
from aiida_ilgf.provenance.transfers import TransferRecord, find_transfers

__all__ = [
    'CoreRecord',
    'Cost',
    'JobRecord',
    'Provenance',
    'StageCost',
    'TransferRecord',
    'cores_from',
    'cost_of',
    'find_cores',
    'find_transfers',
    'provenance_of',
]
