import numpy as np
import pytest
from ase.build import bulk

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import lattice_points
from aiida_ilgf.lattice.interface import Interface

A = 4.0
SPACING = A / np.sqrt(3)
FCC = bulk('Al', 'fcc', a=A)
TWIN = orient(FCC, Interface(twin=(1, 1, 1)), (1, -1, 0))
PERFECT = orient(FCC, Interface(plane=(1, 1, 1)), (1, -1, 0))


def character(grains, **keys):
    return character_of(Dislocation(**keys), grains)


def test_a_screw_lies_along_the_line_and_has_no_step():
    screw = character(TWIN, burgers='1/2[1 -1 0]')
    assert screw.burgers == pytest.approx([0, A / np.sqrt(2), 0], abs=1e-9)
    assert screw.step == 0


@pytest.mark.parametrize('planes', [1, -1, 2])
def test_a_step_of_an_fcc_twin_is_a_shockley_partial(planes):
    found = character(TWIN, step=f'{planes}d')
    assert np.abs(found.burgers) == pytest.approx([A / np.sqrt(6), 0, 0], abs=1e-9)
    assert found.step == pytest.approx(planes * SPACING)
    # Three planes make a step without a dislocation, so a step of two is a step of minus one.
    sign = np.sign(found.burgers[0] * character(TWIN, step='1d').burgers[0])
    assert sign == (1 if planes == 1 else -1)


@pytest.mark.parametrize('ratio', [1.587, 1.624, 1.856])
def test_the_twinning_disconnection_of_hcp_has_its_closed_form(ratio):
    a = 3.2
    grains = orient(bulk('Mg', 'hcp', a=a, c=ratio * a), Interface(twin=(1, 0, -1, 2)), (1, -2, 1, 0))
    found, root = character(grains, step='2d'), np.sqrt(3 + ratio**2)
    assert np.abs(found.burgers) == pytest.approx([a * abs(3 - ratio**2) / root, 0, 0], abs=1e-9)
    assert found.step == pytest.approx(a * np.sqrt(3) * ratio / root)


def test_a_frank_partial_in_a_twin_brings_its_step():
    frank = character(TWIN, burgers='1/3[111]')
    assert frank.burgers == pytest.approx([0, 0, SPACING], abs=1e-9)
    assert frank.step == pytest.approx(1.5 * SPACING)


def test_indices_may_refer_to_the_upper_crystal():
    lower, upper = (character(TWIN, burgers='1/2[110]', indices_of=side).burgers for side in ('lower', 'upper'))
    assert np.abs(upper) == pytest.approx(np.abs(lower))
    assert upper[0] * upper[2] == pytest.approx(-lower[0] * lower[2])


@pytest.mark.parametrize(('grains', 'height'), [(PERFECT, 0.5), (TWIN, -15.0)])
def test_a_dislocation_inside_a_crystal_has_no_step(grains, height):
    edge = character(grains, burgers='1/2[110]', center=(0, height))
    assert edge.burgers[2] == pytest.approx(SPACING)
    assert edge.step == 0


def test_partials_add_up():
    parts = [{'burgers': '1/6[2 -1 -1]', 'center': (-4, 1)}, {'burgers': '1/6[1 -2 1]', 'center': (4, 1)}]
    split = character(PERFECT, partials=parts)
    assert np.linalg.norm(split.partials, axis=1) == pytest.approx([A / np.sqrt(6)] * 2)
    assert split.partials.sum(axis=0) == pytest.approx(split.burgers)


@pytest.mark.parametrize('plane', [(3, 1, 0), (7, 1, 0), (11, 3, 0), (13, 9, 0)])
def test_every_short_difference_of_lattice_vectors_is_found_at_a_tilt_boundary(plane):
    grains = orient(FCC, Interface(tilt=plane), (0, 0, 1))
    lower, upper = (lattice_points(grain.cell, 12.0) @ grain.cell.array for grain in (grains.lower, grains.upper))
    vectors, steps = upper[:, None] - lower, -(upper[:, None] + lower)[..., 2] / 2
    lengths = np.linalg.norm(vectors, axis=2)
    short = (lengths > 0.1) & (lengths < 2.9) & (np.abs(steps) < 5)
    assert short.any()
    for vector in np.unique(vectors[short].round(6), axis=0)[::3][:12]:
        found = character(grains, burgers_xyz=tuple(vector))
        assert found.burgers == pytest.approx(vector, abs=1e-5)
        same = np.abs(vectors - vector).max(axis=2) < 1e-5
        assert abs(found.step) <= np.abs(steps[same]).min() + 1e-6


@pytest.mark.parametrize(
    ('grains', 'keys', 'words', 'key'),
    [
        (PERFECT, {'burgers': '1/4[1 -1 0]'}, 'leave a stacking fault', 'burgers'),
        (PERFECT, {'partials': [{'burgers': '1/6[1 1 -2]', 'center': (0, 1)}]}, 'list all its partials', 'partials'),
        (PERFECT, {'step': '1d'}, 'no interface', 'step'),
        (TWIN, {'burgers': '1/12[1 1 -2]', 'center': (0, -15)}, 'inside the lower crystal', 'burgers'),
        (TWIN, {'burgers': '1/2[1 -1 0]', 'step': '1d'}, 'nearest allowed', 'burgers'),
        (TWIN, {'burgers_xyz': (0.5, 0, 0)}, 'nearest allowed', 'burgers_xyz'),
        (TWIN, {'burgers_xyz': (0, 0, 0)}, '0 Å long', 'burgers_xyz'),
        (TWIN, {'burgers': '[20 0 0]'}, '80 Å long', 'burgers'),
        (TWIN, {'step': '100d'}, 'high', 'step'),
        (TWIN, {'step': '1d', 'center': (0, 30)}, 'near the interface', 'step'),
    ],
)
def test_what_the_bicrystal_does_not_allow_is_refused(grains, keys, words, key):
    with pytest.raises(InputError, match=words) as caught:
        character(grains, **keys)
    assert caught.value.key == f'dislocation.{key}'


@pytest.mark.parametrize('keys', [{}, {'burgers': '[100]', 'burgers_xyz': (1, 0, 0)}])
def test_a_dislocation_needs_exactly_one_burgers_vector(keys):
    with pytest.raises(InputError, match='burgers'):
        Dislocation(**keys)
