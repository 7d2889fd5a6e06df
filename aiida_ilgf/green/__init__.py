"""The harmonic response of a bicrystal: half-crystals, elasticity and the Green's function."""

from aiida_ilgf.green.diagnostics import describe, diagnose, solve_green
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.stability import UnstableError

__all__ = ['ElasticBicrystal', 'GreenFunction', 'UnstableError', 'describe', 'diagnose', 'solve_green']
