"""The pw.x input for a structure: its box, species, k-points and namelists."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.geometry import complete_cell, minkowski_reduce
from numpy.typing import ArrayLike

from aiida_ilgf.engines.solutes import initial_moments
from aiida_ilgf.inputs.model import merged
from aiida_ilgf.lattice.crystal import Array, kinds, symmetry

PROJECTORS = 'ortho-atomic'
"""The default for DFT+U."""
SPIN_STARTS = ('starting_magnetization', 'tot_magnetization')
"""The variables that make the two spins differ."""
_SAME_CELL = 0.1
"""The largest relative change of a cell vector for which two cells of a batch share a k-point mesh."""
_SMALL_MOVE = 0.01
"""The root-mean-square move across the line, in Å, up to which a cluster's last density is a better starting guess than
that of free atoms."""
_SLOSHING_LENGTH = 10.0
"""The length of a metal's cell, in Å, beyond which plain mixing lets the charge slosh from end to end."""


def periodic_box(atoms: Atoms, vacuum: float) -> Array:
    """Return the cell, with each missing vector made long enough for the atoms and ``vacuum`` Å more."""
    cell = complete_cell(atoms.cell.array)
    for axis in np.flatnonzero(~atoms.cell.array.any(axis=1)):
        cell[axis] *= np.ceil(np.ptp(atoms.positions @ cell[axis]) + vacuum)  # whole Å, so that small moves keep it
    return cell


def is_cluster(atoms: Atoms) -> bool:
    """Return whether a structure is periodic along the line alone."""
    return bool(atoms.pbc.tolist() == [False, True, False])


def line_first(atoms: Atoms, rows: ArrayLike) -> Array:
    """Return a box or a mesh with its three rows in the order that pw.x gets. A cluster's line goes first.

    Positions and forces are Cartesian, and stay as they are. If the short axis lay between the two long axes of the
    grid, its Fourier transforms would miss the processor's cache, and the transforms would take twice as long in total.
    """
    return np.roll(rows, -1 if is_cluster(atoms) else 0, axis=0)


def _turned(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a user's variables, whose axes 1, 2 and 3 are x, y and z, for the order of `line_first`."""
    place = {1: 3, 2: 1, 3: 2}
    return {
        re.sub(r'^(nr|nqx)([123])', lambda match: f'{match[1]}{place[int(match[2])]}', name): (
            place.get(value, value) if name in ('edir', 'gdir') else value
        )
        for name, value in variables.items()
    }


def species_labels(atoms: Atoms) -> Array:
    """Return each atom's label for pw.x, which older versions cut to three characters."""
    names, symbols = kinds(atoms), np.array(atoms.get_chemical_symbols())
    labels = symbols.astype('U16')
    for symbol in set(symbols):
        siblings = np.unique(names[symbols == symbol])
        for number, name in enumerate(siblings if len(siblings) > 1 else (), 1):
            labels[(symbols == symbol) & (names == name)] = symbol + np.base_repr(number, 36)
    return labels


def names_of(atoms: Atoms) -> dict[str, tuple[str, ...]]:
    """Return for each of the `species_labels` the names by which settings can mean it, the most specific first."""
    rows = zip(kinds(atoms).tolist(), species_labels(atoms).tolist(), atoms.symbols, strict=True)
    return {row[1]: row for row in rows}


def by_label(values: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """Return values by kind or element as values by label. Those for species that are not here are left out."""
    chosen = {label: [name for name in names if name in values] for label, names in names_of(atoms).items()}
    return {label: values[names[0]] for label, names in chosen.items() if names}


def hubbard_terms(atoms: Atoms, settings: Mapping[str, Any]) -> list[tuple[str, str, float]]:
    """Return the label, the orbitals and U in eV of each line of the card HUBBARD."""
    by_orbitals: dict[str, dict[str, float]] = {}
    for key, value in settings.get('hubbard', {}).items():
        name, _, orbitals = key.rpartition('-')
        by_orbitals.setdefault(orbitals, {})[name] = value
    terms = [(label, key, u) for key, values in by_orbitals.items() for label, u in by_label(values, atoms).items()]
    return sorted(term for term in terms if term[2])


def kpoint_mesh(atoms: Atoms, distance: float) -> list[int]:
    """Return the Γ-centered mesh whose Born-von Kármán cell has no period shorter than 2π / ``distance``.

    The count along a vector follows from its length alone, so that a crystal, an interface and a cluster that share a
    vector share its k-points. Only an oblique cell needs more points, which are added along the vectors other than the
    second (the line).
    """
    length = 2 * np.pi / distance * (1 - 1e-6)
    cell = atoms.cell.array * atoms.pbc[:, None]
    sizes = np.linalg.norm(cell, axis=1)
    mesh = np.ones(3, dtype=int)
    mesh[atoms.pbc] = np.ceil(length / sizes[atoms.pbc])
    while atoms.pbc.any():
        periods, steps = minkowski_reduce(cell * mesh[:, None], pbc=atoms.pbc)
        lengths = np.where(atoms.pbc, np.linalg.norm(periods, axis=1), np.inf)
        axes = [axis for axis in (0, 2) if steps[lengths.argmin(), axis]]
        if lengths.min() >= length or not axes:
            break
        mesh[min(axes, key=lambda axis: mesh[axis] * sizes[axis])] += 1
    return mesh.tolist()


def batch_meshes(structures: Sequence[Atoms], distance: float) -> list[list[int]]:
    """Return a mesh for each structure. Displaced or strained copies get the mesh of the first similar structure."""
    models: list[tuple[Atoms, list[int]]] = []
    meshes = []
    for atoms in structures:
        mesh = next((mesh for model, mesh in models if _alike(model, atoms)), None)
        if mesh is None:
            mesh = kpoint_mesh(atoms, distance)
            models.append((atoms, mesh))
        meshes.append(mesh)
    return meshes


def batch_task(structures: Sequence[Atoms], task: Mapping[str, Any]) -> dict[str, Any]:
    """Return a batch's task with ``nosym``, which says whether pw.x is to take the k-points as they are.

    The k-points of a core must stay the same as it moves, or its wave functions cannot be reused. For displacements
    that leave no symmetry, pw.x would add the images of the mesh under the symmetry of the lattice, which can double
    the mesh without any benefit.
    """
    purpose, displaced = task.get('purpose'), structures[1:] or structures
    is_random = purpose == 'displacements' and all(len(symmetry(atoms, 1e-5).rotations) == 1 for atoms in displaced)
    return {**task, 'nosym': purpose == 'core' or is_random}


def _alike(one: Atoms, other: Atoms) -> bool:
    close = np.linalg.norm(one.cell.array - other.cell.array, axis=1) <= _SAME_CELL * one.cell.lengths()
    return bool((one.pbc == other.pbc).all() and close[one.pbc].all())


def _band_count(atoms: Atoms, valences: Mapping[str, float], moments: Array, degauss: float) -> int:
    """Return enough bands for the last to be empty. With pw.x's default, the plugin often repeats a whole job."""
    electrons = sum(valences[label] for label in species_labels(atoms))
    filled = (electrons + abs(moments.sum())) / 2
    # The tail of the smearing, for free electrons with a Fermi energy near 1 Ry, and the scatter between k-points.
    return int(np.ceil(max(1.2 * filled, filled * (1 + 4 * degauss) + 2.5 * np.sqrt(filled) + 2)))


def warm_start(parameters: Mapping[str, dict[str, Any]], *, has_waves: bool) -> None:
    """Change the namelists to start from the results for the same atoms at earlier positions.

    pw.x takes a saved density to be nearly right, and would solve its first iteration to 1e-5 Ry, which alone would
    take a quarter of the job.
    """
    electrons = parameters['ELECTRONS']
    electrons['startingpot'] = 'file'
    if has_waves:
        electrons['startingwfc'] = 'file'
        electrons.setdefault('diago_thr_init', 1e-2)


def is_left_behind(atoms: Atoms, earlier: Array) -> bool:
    """Return whether a density that stays at a cluster's earlier positions is a worse start than that of free atoms."""
    across = (atoms.positions - earlier)[:, [0, 2]]
    return is_cluster(atoms) and bool(np.linalg.norm(across) > _SMALL_MOVE * np.sqrt(len(atoms)))


def namelists(
    atoms: Atoms, settings: Mapping[str, Any], task: Mapping[str, Any], valences: Mapping[str, float]
) -> dict[str, dict[str, Any]]:
    """Return the namelists for a `batch_task`, from a stage's settings and the valences by `species_labels`."""
    periodic, mode = bool(atoms.pbc.all()), task.get('mode')
    moments, threshold = initial_moments(atoms, settings.get('solute_moments')), settings['conv_thr']
    if task.get('purpose') == 'displacements':
        threshold = min(threshold, settings['displacement_conv_thr'])
    control: dict[str, Any] = {'calculation': 'scf', 'tprnfor': True, 'tstress': periodic}
    system = {'ecutwfc': settings['ecutwfc'], 'ecutrho': settings['ecutrho'], 'occupations': 'fixed'}
    electrons = {'conv_thr': threshold * len(atoms), 'electron_maxstep': 150, 'mixing_beta': 0.4}
    result = {'CONTROL': control, 'SYSTEM': system, 'ELECTRONS': electrons}
    if settings['smearing'] != 'none':
        system |= {'occupations': 'smearing', 'smearing': settings['smearing'], 'degauss': settings['degauss']}
        system['nbnd'] = _band_count(atoms, valences, moments, settings['degauss'])
    if not periodic or ('degauss' in system and atoms.cell.lengths().max() > _SLOSHING_LENGTH):
        electrons['mixing_mode'] = 'local-TF'
    if task.get('nosym'):
        system['nosym'] = True
    if moments.any():
        labels = species_labels(atoms)
        system['nspin'] = 2
        if settings['smearing'] == 'none':  # fixed occupations need the count of each spin
            system['tot_magnetization'] = round(moments.sum())
        system['starting_magnetization'] = {
            label: float(np.clip(moments[labels == label].mean() / valence, -1, 1))
            for label, valence in valences.items()
        }
    if mode:
        control |= {
            'calculation': 'relax' if mode == 'atoms' else 'vc-relax',
            'forc_conv_thr': settings['max_force'] * units.Bohr / units.Ry,
            'etot_conv_thr': 1e-5 * len(atoms),
            'nstep': 200,
        }
    if mode in ('cell', 'normal'):
        result['CELL'] = {
            'cell_dofree': 'all' if mode == 'cell' else 'z',
            'press_conv_thr': 10 * settings['max_stress'] / units.GPa,
        }
    for name, variables in settings['parameters'].items():
        if name in result or (name == 'IONS' and mode):  # the plugin refuses a namelist that the run does not read
            own = {key: by_label(v, atoms) if isinstance(v, dict) else v for key, v in variables.items()}
            own = _turned(own) if is_cluster(atoms) else own
            result[name] = merged(result.get(name, {}), {key: value for key, value in own.items() if value != {}})
    system = result['SYSTEM']
    if system.get('nspin') == 2 and not any(name.startswith(SPIN_STARTS) for name in system):
        del system['nspin']  # as in a host without its solute: the spins would stay equal, and pw.x refuses that
    return result
