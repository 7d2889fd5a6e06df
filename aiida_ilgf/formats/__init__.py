"""Read and write the file formats of other programs."""

from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.formats.cluster_files import write_extxyz, write_lammps_data
from aiida_ilgf.formats.crystals import read_crystal
from aiida_ilgf.formats.lgfcar import read_lgfcar, write_lgfcar, write_region_xyz
from aiida_ilgf.formats.phonopy import from_phonopy, read_force_constants, write_force_constants

__all__ = [
    'LammpsCalculator',
    'from_phonopy',
    'read_crystal',
    'read_force_constants',
    'read_lgfcar',
    'write_extxyz',
    'write_force_constants',
    'write_lammps_data',
    'write_lgfcar',
    'write_region_xyz',
]
