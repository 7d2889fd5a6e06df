"""Solutes, against the known holes of crystals and against plain relaxations of large clusters."""

import json
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.optimize import LBFGS
from hypothesis import given, settings, strategies

from aiida_ilgf import solve_study
from aiida_ilgf.defects import Dislocation
from aiida_ilgf.defects.cluster import recentered, repeated
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats import LammpsCalculator
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Result, drive
from aiida_ilgf.properties import SoluteSettings
from aiida_ilgf.properties.plots import plot_solutes
from aiida_ilgf.properties.solutes.binding import binding_solutes
from aiida_ilgf.properties.solutes.hosts import hosting, plain_cluster
from aiida_ilgf.properties.solutes.insertion import Inserter
from aiida_ilgf.properties.solutes.plan import check_solutes
from aiida_ilgf.properties.solutes.sites import atom_sites, holes, representatives
from aiida_ilgf.relaxation import RelaxationSettings
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.surrogate import scaled
from aiida_ilgf.report.text import property_lines
from aiida_ilgf.study.file import Study
from tests.properties import small

NI, FE, TI, REGIONS = 'ni_edge_solutes', 'fe_screw_barrier', 'ti_twin_screw', (6, 11, 21)
TIGHT = RelaxationSettings(max_force=1e-3)


def bound(core=None, answer=None, relaxation=TIGHT, surrogate=False, name=NI, **chosen):
    chosen = SoluteSettings(**{'elements': ['Al'], 'radius': 4.5, 'periods': 2, **chosen})
    procedure = binding_solutes(small.green(name), chosen, core, relaxation, REGIONS, surrogate)
    return drive(procedure, answer or small.engine(name))


def energies(solutes):
    return np.array([row.binding_energy for row in solutes.bindings], dtype=float)


@cache
def segregated():
    return bound(elements=['Al', 'vacancy'])


def plainly_added(cluster, name, element, point, periods=2, shake=0):
    """Return what a defect adds to the energy of a cluster whose region 3 is fixed, by ASE's own minimizer."""
    engine, long = small.study(name).engine.lammps, repeated(cluster, periods)
    calculator, found = LammpsCalculator(engine.pair_style, *engine.files().values()), []
    index = np.linalg.norm(long.atoms.positions[:, ::2] - point, axis=1).argmin()
    for change in (None, element):
        atoms = long.atoms.copy()
        atoms.set_constraint(FixAtoms(mask=long.regions == 3))
        if change == 'vacancy':
            del atoms[index]
        elif change:
            atoms.symbols[index] = change
        atoms.rattle(shake * bool(change))
        atoms.calc = calculator
        assert LBFGS(atoms, logfile=None).run(fmax=1e-3, steps=300)
        found.append(atoms.get_potential_energy())
    return found[1] - found[0]


@pytest.mark.parametrize(
    ('crystal', 'expected'),
    [
        (bulk('Ni', a=3.52, cubic=True), {3.52 / 2: 1, 3.52 * 3**0.5 / 4: 2}),
        (bulk('Fe', a=2.86, cubic=True), {2.86 / 2: 3, 2.86 * 5**0.5 / 4: 6}),
        (bulk('Mg', a=3.2, covera=(8 / 3) ** 0.5, orthorhombic=True), {3.2 / 2**0.5: 1, 3.2 * (3 / 8) ** 0.5: 2}),
    ],
)
@settings(max_examples=3)
@given(seed=strategies.integers(0, 1000), noise=strategies.sampled_from([0, 0.01]))
def test_the_holes_are_the_octahedral_and_tetrahedral_sites(crystal, expected, seed, noise):
    """``expected`` gives for each distance from the nearest atoms how many holes there are for each atom."""
    atoms, lengths, rng = crystal.repeat((9, 1, 9)), crystal.cell.lengths()[::2], np.random.default_rng(seed)
    atoms.positions += rng.uniform(-noise, noise, (len(atoms), 3)) + np.array([0, rng.uniform(-3, 3), 0])
    unit, center = np.cbrt(2**0.5 * crystal.get_volume() / len(crystal)), 4.5 * lengths + 0.2
    found = [s for s in holes(atoms, center, 4, unit) if (abs(s.position[::2] - center) < lengths / 2).all()]
    rooms = np.cbrt([site.volume * 3 / (4 * np.pi) for site in found])
    nearest = [min(expected, key=lambda room: abs(room - own)) for own in rooms]
    assert Counter(nearest) == {room: count * len(crystal) for room, count in expected.items()}
    assert rooms == pytest.approx(nearest, abs=0.06)
    if not noise:  # the axis of the line splits each kind in bcc into two
        assert len(set(representatives(atoms, found, 6.0))) == (4 if crystal[0].symbol == 'Fe' else 2)


def test_the_mirror_of_a_twin_saves_sites_and_changes_no_energy():
    every, some = bound(symmetry=False), [row for row in segregated().bindings if row.element == 'Al']
    assert [row.site for row in some] == [0, 1, 1, 2, 2]
    assert len({row.site for row in every.bindings}) == 5
    assert sorted(energies(every)) == pytest.approx(sorted(row.binding_energy for row in some), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize('element', ['Al', 'vacancy'])
def test_segregation_energies_are_those_of_large_fixed_cylinders(element):
    radii, rows = np.array([10.0, 20, 31]), [row for row in segregated().bindings if row.element == element][:2]
    twin, deep = (plain_cluster(small.green(NI), np.array([0, z]), radii) for z in (0, -70))
    far = plainly_added(deep, NI, element, deep.center)
    for row in rows:
        assert row.binding_energy == pytest.approx(plainly_added(twin, NI, element, (row.x, row.z)) - far, abs=1e-3)


@pytest.mark.slow
def test_a_vacancy_binds_to_a_pinned_core_as_in_a_large_fixed_cylinder():
    core, radii = small.core(FE, (8, 14, 24)), np.array([10.0, 26, 37])
    with warnings.catch_warnings(action='ignore', category=IlgfWarning):
        found = bound(core, name=FE, elements=['vacancy'], radius=3)
    row = min((row for row in found.bindings if not row.core_held), key=lambda row: row.binding_energy)
    large = recentered(small.green(FE), core.cluster, core.cluster.center, radii)
    deep = plain_cluster(small.green(FE), np.zeros(2), radii)
    expected = plainly_added(large, FE, 'vacancy', (row.x, row.z)) - plainly_added(deep, FE, 'vacancy', deep.center)
    assert row.binding_energy == pytest.approx(expected, abs=0.003)
    assert expected < -0.05
    assert len({row.site for row in found.bindings}) < len(found.bindings) / 2


@pytest.mark.slow
def test_a_vacancy_leaves_the_symmetric_saddles_of_titanium():
    """With this potential, the vacancy has saddles at 0.07 eV or more above its minimum, which has a lower symmetry."""
    green, engine = small.green(TI), small.engine(TI)
    deep = plain_cluster(green, np.array([0, -80.0]), np.array([5.0, 10, 21]))
    site = atom_sites(deep.atoms, deep.center, 3, 2.9)[0]
    large = plain_cluster(green, deep.center, np.array([10.0, 18, 29]))
    expected = plainly_added(large, TI, 'vacancy', site.position[::2], periods=3, shake=0.01)
    for seed in range(3):
        chosen, problem = RelaxationSettings(seed=seed), Problem(green, repeated(deep, 3))
        host = drive(hosting(problem, chosen, Knowledge.of(green), None, ''), engine)
        found = drive(Inserter(host, 3, 1e-3).inserting('vacancy', site, None, ''), engine)
        assert found.energy == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_a_core_that_would_glide_away_is_held_and_reported():
    core = small.core(NI, (10, 16, 26))
    with pytest.warns(IlgfWarning, match='with the core held in place'):
        found = bound(core, radius=2.3)
    held = [row for row in found.bindings if row.core_held]
    assert held
    assert all(row.core_shift > 0.5 and 'moves the core' in row.note for row in held)
    assert all(row.released_energy < row.binding_energy for row in held if row.released_energy is not None)
    # Al is larger than Ni, and so goes where the edge's extra plane is missing.
    side = np.sign(core.cluster.burgers[0] * np.array([row.z - found.core[1] for row in found.bindings]))
    assert (np.sign(energies(found)) == -side).all()
    always = bound(replace(core, error={'exterior': 0.04}), radius=2.3, hold_core=True)
    assert min(row.error for row in always.bindings) > 2e-3 > max(row.error for row in found.bindings)
    assert energies(always) == pytest.approx(energies(found), abs=2e-3)
    assert always.force_calls < found.force_calls
    assert {'core', 'core held'} <= {text.get_text() for text in plot_solutes(found).legends[0].texts}


def test_an_uncertain_strain_adds_the_energy_of_the_solute_in_that_strain():
    green, strain = small.green(NI), 0.004
    deep = plain_cluster(green, np.array([0.0, -60]), np.array([5.0, 9, 19]))
    site = atom_sites(deep.atoms, deep.center, 2, 2.5)[0]

    def inserting():
        host = yield from hosting(Problem(green, repeated(deep, 2)), TIGHT, Knowledge.of(green), None, '')
        return (yield from Inserter(host, 2, 1e-4, strain=strain).inserting('Al', site, None, ''))

    def added(size):
        strained = replace(deep, atoms=placed(deep.atoms, deep.atoms.positions * [size, 1, size]))
        return plainly_added(strained, NI, 'Al', size * site.position[::2])

    expected = (added(1 - strain / 2) - added(1 + strain / 2)) / 2
    assert drive(inserting(), small.engine(NI)).error == pytest.approx(expected, rel=0.25)


def test_one_failed_site_loses_nothing_else():
    def flawed(request):
        def fails(atoms):
            return request.may_fail and abs(atoms.positions[atoms.numbers == 13, 2]).min() < 1

        results = zip(request.structures, small.engine(NI)(request), strict=True)
        return [Result.failed(atoms) if fails(atoms) else result for atoms, result in results]

    requests = []
    with pytest.warns(IlgfWarning, match='On 1 of 5 sites the engine has failed'):
        found = bound(answer=small.recording(flawed, requests), max_running=2)
    assert [row.status for row in found.bindings] == ['failed'] + 4 * ['converged']
    assert not found.converged
    assert found.rows()[0]['binding_energy'] is None
    assert energies(found)[1:] == pytest.approx(energies(segregated())[1:5], abs=1e-9)
    assert max(len(request.structures) for request in requests) == 2
    assert found.force_calls == sum(len(request.structures) for request in requests)


def test_a_surrogate_with_another_lattice_constant_picks_the_best_site():
    def answer(request):
        if request.role == 'engine':
            return small.engine(NI)(request)
        shrunk = replace(request, structures=[scaled(atoms, 1 / 1.03) for atoms in request.structures], role='engine')
        return [replace(result, forces=result.forces / 1.03) for result in small.engine(NI)(shrunk)]

    found, exact = bound(answer=answer, surrogate=True, best=1), energies(segregated())[:5]
    assert [row.estimate for row in found.bindings] == pytest.approx(exact, abs=3e-3)
    assert [row.status for row in found.bindings] == ['skipped', 'converged', 'converged', 'skipped', 'skipped']
    assert found.converged
    assert np.nanmin(energies(found)) == pytest.approx(exact.min())


@pytest.mark.slow
def test_the_misfit_volume_tells_which_side_of_an_edge_attracts():
    found = bound(small.core(NI, (10, 16, 26)), radius=7, best=2, hold_core=True)
    computed = [row for row in found.bindings if row.status == 'converged']
    assert len(computed) == 2
    assert all(row.binding_energy < -0.02 for row in computed)
    far = [row for row in found.bindings if abs(row.z - found.core[1]) > 4]
    assert all((row.estimate < 0) == (row.z > found.core[1]) for row in far)


def test_the_forces_of_a_surface_are_taken_out_of_the_energies():
    answer = small.with_far_reaching_surface(
        small.engine(NI), plain_cluster(small.green(NI), np.zeros(2), np.array(REGIONS))
    )
    found = bound(answer=answer, relaxation=TIGHT.model_copy(update={'subtract_surface_forces': True}))
    assert energies(found) == pytest.approx(energies(segregated())[:5], abs=1e-3)


@pytest.mark.slow
def test_an_interstitial_far_from_the_twin_is_measured_against_its_lowest_site():
    found = bound(elements=['H'], sites='interstitial', radius=6)
    far = sorted(row.binding_energy for row in found.bindings if abs(row.z) > 4.3)
    assert far[0] == pytest.approx(0, abs=0.01)
    assert far[-1] > 0.1
    assert found.strongest['H'].symbols.count('H') == 1


def test_the_summary_is_plain_data_and_the_plot_has_a_panel_for_each_element():
    summary = json.loads(json.dumps(segregated().summary(), allow_nan=False))['solutes']
    assert summary['strongest']['Al']['binding_energy'] == energies(segregated())[:5].min()
    assert (summary['sites'], summary['computed'], summary['moved_core']) == (10, 10, 0)
    assert len(plot_solutes(segregated()).axes) == 2
    assert {'element', 'x', 'z', 'binding_energy'} <= set(json.loads(json.dumps(segregated().rows()))[0])


def test_elements_are_read_in_any_case():
    assert SoluteSettings(elements=['al', 'AL', 'Vacancy']).elements == ('Al', 'vacancy')
    assert SoluteSettings(elements='O').symbols == ('O',)


@pytest.mark.parametrize(
    ('chosen', 'text'),
    [
        ({'elements': ['Xx']}, 'is not an element'),
        ({'elements': ['X']}, 'is not an element'),
        ({'elements': ['oxygen']}, 'Did you mean O'),
        ({'elements': []}, 'at least 1'),
        ({'elements': ['Ni']}, 'the host element'),
        ({'radius': 7}, 'beyond region 1'),
        ({'periods': 3}, 'a multiple'),
        ({'rank_by': 'misfit'}, 'solutes.best'),
        ({'rank_by': 'surrogate', 'best': 2}, 'no surrogate'),
    ],
)
def test_hopeless_solutes_are_refused_without_forces(chosen, text):
    grains = small.green(NI).constants.bicrystal.grains
    with pytest.raises(InputError, match=text):
        check_solutes(
            SoluteSettings(**{'elements': ['Al'], **chosen}), Dislocation(step='1d', periods=2), grains, REGIONS
        )


@pytest.mark.slow
def test_the_sites_of_a_disconnection_are_also_compared_with_the_flat_interface():
    found = bound(small.core(NI, (10, 16, 26)), radius=4.5, hold_core=True)
    flat = np.array([row.binding_energy - row.relative_to_interface for row in found.bindings])
    alone = energies(segregated())[:5]
    assert np.abs(flat[:, None] - alone).min(axis=1).max() < 1e-3
    assert len(set(flat.round(3))) == 3  # the twin's plane, and the first two beside it
    assert found.summary()['solutes']['strongest']['Al']['flat_interface'] == pytest.approx(alone.min(), abs=1e-3)
    assert found.force_calls <= 2.5 * len(found.bindings)
    lines = dict(property_lines(found.summary()))
    assert 'relative to the bulk crystal' in lines['Strongest, Al']
    assert ('more strongly' in lines['Flat interface, Al']) == (energies(found).min() < alone.min())


@pytest.mark.slow
def test_a_site_that_rebuilds_the_core_is_not_left_on_a_shoulder():
    """Short steps lead P on an inner column of the Fe screw to a shoulder, 65 meV above the minimum."""
    keys = small.study(FE).model_dump(exclude_unset=True, exclude={'barrier'})
    keys |= {'regions': [9, 17, 27], 'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'FeP_mm.eam.fs'}}}
    iron = solve_study(study := Study.model_validate(keys))
    chosen = SoluteSettings(elements=['P'], radius=1.6, periods=3, hold_core=True)
    with warnings.catch_warnings(action='ignore', category=IlgfWarning):
        short, full = (
            drive(binding_solutes(iron.green, one, iron.core, relaxation), study.engine.settings.runner()).bindings[0]
            for one, relaxation in (
                (chosen, RelaxationSettings(max_force=1e-3, max_step=0.03)),
                (chosen.model_copy(update={'energy_tolerance': 1e-7}), TIGHT),
            )
        )
    assert short.binding_energy == pytest.approx(full.binding_energy, abs=0.003)
    assert min(short.core_shift, full.core_shift) > 0.5
