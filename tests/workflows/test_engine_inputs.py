"""What `engine_inputs` makes, and what it refuses."""

import re
import shutil

import pytest
from aiida import orm
from aiida.engine import WorkChain, run_get_node
from aiida.plugins import GroupFactory
from aiida_pseudo.data.pseudo import UpfData
from ase.build import bulk

from aiida_ilgf.data.structures import StructuresData
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.engines.pw.settings import DEBIAN_PSEUDOS
from aiida_ilgf.errors import InputError
from aiida_ilgf.workflows.engines import define_engine, engine_inputs, engine_of

AL = [bulk('Al')]
EAM = {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}


class OptionalEngine(WorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        define_engine(spec, required=False)
        spec.outline(cls.look)

    def look(self):
        self.node.base.extras.set('name', engine_of(self.inputs.engine).name if 'engine' in self.inputs else None)


def test_the_fingerprint_follows_the_numbers_alone(lammps_code, tmp_path):
    def fingerprint(**changes):
        return engine_of(engine_inputs(lammps_code, AL, **{'settings': EAM, **changes})).fingerprint

    inputs = engine_inputs(lammps_code, AL, settings=EAM)
    inputs['settings'].store()
    copy = shutil.copy(find_potential('Al_mm.eam.fs'), tmp_path / 'mine')
    assert inputs['files']['potential'].pk == engine_inputs(lammps_code, AL, settings=EAM)['files']['potential'].pk
    assert engine_of(inputs).fingerprint == fingerprint(options={'queue_name': 'long'}, max_running=3)
    assert fingerprint() == fingerprint(settings={**EAM, 'potential': copy})
    assert fingerprint() != fingerprint(protocol='stringent')
    copy.write_bytes(b'Edited. ' + copy.read_bytes())
    assert fingerprint() != fingerprint(settings={**EAM, 'potential': copy})


def test_each_stage_has_its_own_options(lammps_code):
    options = {'queue_name': 'short', 'core': {'queue_name': 'long', 'resources': {'num_mpiprocs_per_machine': 8}}}
    engine = engine_of(engine_inputs(lammps_code, AL, settings=EAM, options=options))
    small, large = engine.job_options('bulk'), engine.job_options('core')
    assert (small['queue_name'], small['withmpi'], large['queue_name'], large['withmpi']) == (
        'short',
        False,
        'long',
        True,
    )


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ({'settings': {**EAM, 'max_forse': 1}}, 'Did you mean max_force'),
        ({'settings': None}, 'pair_style'),
        ({'protocol': 'quick'}, 'fast, balanced or stringent'),
        ({'options': {'resources': {'nodes': 2}}}, 'nodes'),
        ({'options': {'core': {'walltime': 2}}}, 'core.walltime'),
        ({'max_running': 0}, 'max_running'),
        ({'structures': [bulk('Cu')]}, 'has no Cu'),
        ({'code': 'absent'}, 'verdi code list'),
    ],
)
def test_bad_input_is_refused_with_its_fix(lammps_code, arguments, message):
    with pytest.raises(InputError, match=message):
        engine_inputs(**{'code': lammps_code, 'structures': AL, 'settings': EAM, **arguments})


def test_the_ports_are_optional_on_request_and_check_hand_made_nodes(lammps_code):
    inputs = engine_inputs(lammps_code, AL, settings=EAM)
    assert run_get_node(OptionalEngine.get_builder())[1].base.extras.get('name') is None
    assert run_get_node(OptionalEngine, engine=inputs)[1].base.extras.get('name') == 'lammps'
    inputs['settings'] = orm.Dict({'pair_style': 'eam/fs\nshell touch x'})
    with pytest.raises(ValueError, match='not a LAMMPS pair style'):
        run_get_node(OptionalEngine, engine=inputs)
    with pytest.raises(ValueError, match='not a LAMMPS pair style'):
        run_get_node(engine_of(inputs).evaluate(StructuresData(AL), stage='core', purpose='core'))


@pytest.mark.pw
def test_a_family_gives_files_and_cutoffs(pw_code, tmp_path):
    with pytest.raises(InputError, match='aiida-pseudo install sssp -v'):
        engine_inputs(pw_code, AL)
    shutil.copy(DEBIAN_PSEUDOS / 'Al.pz-vbc.UPF', tmp_path / 'Al.upf')
    family = GroupFactory('pseudo.family.cutoffs').create_from_folder(tmp_path, 'lda', pseudo_type=UpfData)
    with pytest.raises(InputError, match='recommends no cutoff'):
        engine_inputs(pw_code, AL, settings={'pseudo_family': 'lda'})
    family.set_cutoffs({'Al': {'cutoff_wfc': 12.0, 'cutoff_rho': 60.0}}, 'normal', unit='Ry')
    with pytest.raises(InputError, match='has no pseudopotential for Cu'):
        engine_inputs(pw_code, [bulk('Cu')], settings={'pseudo_family': 'lda'})

    settings = {'pseudo_family': 'lda', 'core': {'ecutwfc': 10, 'vacuum': 7}}
    engine = engine_of(engine_inputs(pw_code, AL, settings=settings))
    assert [engine.stage_settings(stage)['ecutrho'] for stage in ('bulk', 'core')] == [60, 50]
    assert (engine.vacuum, engine.has_surface_forces, engine.interaction_range) == (7, True, None)
    with pytest.raises(ValueError, match='no pseudopotential for Cu'):
        run_get_node(engine.evaluate(StructuresData([bulk('Cu')]), stage='bulk', purpose='stress'))


def test_a_potential_of_two_files_gives_the_energy_that_it_was_fitted_to(lammps_code):
    carbide = bulk('SiC', 'zincblende', a=4.36)
    settings = {'pair_style': 'meam', 'potential': ['library.meam', 'SiC.meam'], 'library_elements': ['Si', 'C']}
    engine = engine_of(engine_inputs(lammps_code, [carbide], settings=settings))
    outputs, _ = run_get_node(engine.relax(StructuresData([carbide]), stage='bulk', mode='cell'))
    fitted = re.search(r'Ec\(1,2\) *= *(\S+)', find_potential('SiC.meam').read_text())[1]
    assert outputs['results'].energies[0] / 2 == pytest.approx(-float(fitted), abs=1e-3)
