"""Stages and studies that version 1.0 stored are found again: these hashes were recorded with that version."""

import pytest
from ase.build import bulk

from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.identity import study_key
from aiida_ilgf.workflows.base import reuse
from aiida_ilgf.workflows.base.submission import ports_of
from aiida_ilgf.workflows.crystal import CrystalWorkChain
from aiida_ilgf.workflows.green import GreenFunctionWorkChain

EAM = {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}
DFT = {'pseudos': {'Al': 'Al.pz-vbc.UPF'}, 'ecutwfc': 9, 'kpoints_distance': 0.3, 'degauss': 0.05, 'smearing': 'cold'}
DFT |= {'conv_thr': 1e-8, 'displacement_conv_thr': 1e-10, 'max_force': 0.01, 'max_stress': 5e-4, 'vacuum': 6}
TWIN = {
    'interface': {'twin': '(1 1 1)', 'thickness': 20, 'candidates': 2},
    'line': '[1 -1 0]',
    'force_constants': {'bulk_size': 11, 'interface_size': 11, 'amplitude': 0.02},
}
KEYS = {
    'lammps': [
        '4a52bc449b695255cc40eda7ecc0b4a382c746e8ce9c4fd1349b8483f67e2a82',
        '3b1c19ce579cca73ae2d7cbd2fb8ee2572988a7a985d6f06341c6e974885620a',
    ],
    'pw': [
        'a8c5885647f743e2bee05eff3d1541cde34c57e00690e4b9bf4eecc92e8f516a',
        '572ee4c6256a66c76f4e4a4e6b309065b186f379aa63eccf0a21524be86b2dbc',
    ],
}
TITANIUM = """
crystal: {element: Ti, lattice: hcp, a: 2.95, c: 4.68}
interface: {twin: (1 0 -1 2)}
line: "[1 -2 1 0]"
dislocation: {burgers: "1/3 [1 -2 1 0]", center: [2.5, 0.7]}
regions: [4b, 8b, 12b]
relaxation: {max_force: 0.001}
engine: {lammps: {pair_style: meam/spline, potential: Ti.meam.spline}}
"""


@pytest.mark.parametrize(('name', 'settings'), [('lammps', EAM), pytest.param('pw', DFT, marks=pytest.mark.pw)])
def test_a_stage_keeps_its_key(name, settings):
    def key(stage, **overrides):
        overrides['engine'] = {'settings': settings}
        builder = stage.get_builder_from_protocol(find_code(name), bulk('Al', a=4.05), 'fast', overrides)
        return reuse.key_of(stage, ports_of(builder))

    assert [key(CrystalWorkChain), key(GreenFunctionWorkChain, **TWIN)] == KEYS[name]


@pytest.mark.parametrize('method', ['', 'method: lbfgs, ', 'method: trust-region, '])
def test_a_study_of_a_campaign_keeps_its_key(tmp_path, method):
    (path := tmp_path / 'study.yaml').write_text(TITANIUM.replace('relaxation: {', f'relaxation: {{{method}'))
    assert study_key(load_study(path)) == 'ac9cf536fe21b05ee7f20997aba0df59f0d2dd9a36e4285e3ca0f165d065d6f5'
