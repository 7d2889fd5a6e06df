"""Clusters written for other programs, read back by ASE and by LAMMPS itself."""

import shutil
import subprocess
from dataclasses import replace

import ase.io
import numpy as np
import pytest

from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.cluster_files import write_extxyz, write_lammps_data
from aiida_ilgf.lattice.crystal import kinds
from tests import cores, systems


def test_ase_reads_back_the_atoms_their_forces_and_the_analysis(tmp_path):
    cluster, calculator = cores.start('cu_ni_mixed'), systems.calculator('cu_ni')
    analysis, forces = analyze(cluster, cores.bicrystal('cu_ni_mixed')), calculator.get_forces(cluster.atoms)
    write_extxyz(tmp_path / 'core.extxyz', cluster, analysis, forces)
    atoms = ase.io.read(tmp_path / 'core.extxyz')
    assert atoms.pbc.tolist() == [False, True, False]
    assert atoms.get_chemical_symbols() == cluster.atoms.get_chemical_symbols()
    assert atoms.arrays['region'].tolist() == cluster.regions.tolist()
    assert atoms.arrays['reference'] == pytest.approx(cluster.reference, abs=1e-11)
    assert atoms.arrays['nye'] == pytest.approx(analysis.nye, abs=1e-11)
    assert atoms.info['burgers'] == pytest.approx(cluster.burgers)
    assert atoms.get_forces() == pytest.approx(forces, abs=1e-11)
    assert calculator.get_forces(atoms) == pytest.approx(forces, abs=1e-8)
    inside = ((atoms.positions - atoms.info['Origin']) / atoms.cell.lengths())[:, ::2]
    assert 0 < inside.min() < inside.max() < 1


def test_kinds_and_moments_survive(tmp_path):
    cluster = cores.textbook('bcc_screw')[0]
    atoms, up = cluster.atoms.copy(), np.arange(len(cluster.atoms)) % 2 == 0
    atoms.arrays['kind'] = np.where(up, 'Fe_up', 'Fe_down')
    atoms.set_initial_magnetic_moments(np.where(up, 2.2, -2.2))
    write_extxyz(tmp_path / 'core.extxyz', replace(cluster, atoms=atoms))
    read = ase.io.read(tmp_path / 'core.extxyz')
    assert kinds(read).tolist() == kinds(atoms).tolist()
    assert read.get_initial_magnetic_moments() == pytest.approx(atoms.get_initial_magnetic_moments())


def test_what_does_not_fit_the_file_is_refused(tmp_path):
    cluster, path = cores.textbook('bcc_screw')[0], tmp_path / 'core.extxyz'
    with pytest.raises(InputError, match='three values for each'):
        write_extxyz(path, cluster, forces=np.zeros((2, 3)))
    with pytest.raises(InputError, match='another cluster'):
        write_extxyz(path, cluster, analyze(*cores.textbook('b2_screw')[:2]))
    atoms = cluster.atoms.copy()
    atoms.arrays['kind'] = np.full(len(atoms), 'Fe up')
    with pytest.raises(InputError, match='cannot be written to an XYZ file'):
        write_extxyz(path, replace(cluster, atoms=atoms))
    assert not path.exists()


def test_lammps_reads_the_data_file_and_finds_the_same_forces(tmp_path):
    cluster = cores.start('cu_ni_mixed')
    write_lammps_data(tmp_path / 'core.data', cluster)
    shutil.copyfile(find_potential('CuNi.eam.alloy'), tmp_path / 'potential')
    script = """
        units metal
        boundary f p f
        read_data core.data
        pair_style eam/alloy
        pair_coeff * * potential Cu Ni
        run 0
        write_dump all custom atoms.txt xu yu zu fx fy fz modify header no sort id format float %.17g
    """
    subprocess.run(['lmp', '-log', 'none'], input=script, text=True, cwd=tmp_path, check=True, capture_output=True)
    table = np.loadtxt(tmp_path / 'atoms.txt')
    assert table[:, :3] == pytest.approx(cluster.atoms.positions, abs=1e-10)
    assert table[:, 3:] == pytest.approx(systems.calculator('cu_ni').get_forces(cluster.atoms), abs=1e-8)
