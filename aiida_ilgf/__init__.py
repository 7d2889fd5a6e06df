"""Interfacial lattice Green's functions and flexible-boundary dislocation cores."""

__version__ = '1.0.0'
