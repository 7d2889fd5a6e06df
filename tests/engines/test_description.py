"""The words in which results name an engine."""

import ase.io
import pytest
from ase.build import bulk

from aiida_ilgf.engines.ase.settings import AseSettings
from aiida_ilgf.engines.pw.pseudos import functional_in
from aiida_ilgf.engines.pw.settings import PwSettings
from aiida_ilgf.formats.cluster_files import name_engine


@pytest.mark.parametrize(
    ('header', 'name'),
    [
        (b'<PP_HEADER element="Al" functional=" SLA  PZ   NOGX NOGC" />', 'LDA (Perdew-Zunger)'),
        (b'<PP_HEADER>\n SLA  PW   PBE  PBE     PBE  Exchange-Correlation functional\n', 'PBE'),
        (b'<PP_HEADER functional="scan" />', 'SCAN'),
        (b'<PP_HEADER />', 'an unnamed functional'),
    ],
)
def test_the_functional_is_read_from_both_versions_of_upf(header, name):
    assert functional_in(header) == name


def test_pw_names_the_functional_that_overrides_the_pseudopotential():
    settings = PwSettings(ecutwfc=30, hubbard={'Fe-3d': 4}, parameters={'SYSTEM': {'input_dft': 'PBEsol'}})
    assert settings.describe({'Fe': 'fe.upf'}, None) == 'PBEsol, U(Fe-3d) = 4 eV, 30 Ry, with fe.upf'


def test_a_calculators_parameters_stay_text_in_every_frame(tmp_path):
    text = AseSettings(calculator='gpaw:GPAW', parameters={'xc': 'a" pbc="F F F"\n\\'}).describe({}, None)
    ase.io.write(path := tmp_path / 'path.extxyz', [bulk('Al'), bulk('Al') * 2])
    name_engine(path, text)
    for atoms in ase.io.read(path, ':'):
        assert atoms.pbc.all()
        assert atoms.info['engine'].startswith("gpaw:GPAW(xc='a' pbc='F F F'")
