"""Calculation functions, and the LAMMPS job with its parser."""
