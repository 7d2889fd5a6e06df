"""Analysis of a core: displacement maps, the Nye tensor, the position of the core, and plots."""

from aiida_ilgf.analysis.structure import CoreAnalysis, analyze

__all__ = ['CoreAnalysis', 'analyze']
