"""The memory, disk and time that pw.x needs, from the sizes of its arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from aiida_ilgf.engines.pricing import Price, scf_cycles, total
from aiida_ilgf.engines.pw.namelists import (
    batch_meshes,
    batch_task,
    is_cluster,
    namelists,
    periodic_box,
    species_labels,
)
from aiida_ilgf.engines.pw.pseudos import Header, read_header
from aiida_ilgf.lattice.crystal import Array, kinds, placed, primitive, symmetry
from aiida_ilgf.procedure import Request

# The seconds that one core of an AMD EPYC takes for each unit of the terms in `_Sizes.iteration`.
_FFT, _PRODUCTS, _DENSE, _DENSITY = 3e-9, 2e-9, 1e-8, 5e-8
_ROD = 0.42
"""The fraction of the time for Fourier transforms that remains for a cluster, whose shortest axis comes first."""
_SPHERE = 0.013
"""Seconds in each iteration for a projector's share of the terms within a PAW sphere."""
_START = 0.4
"""Seconds for a job to start."""
_OVERHEAD, _PER_DECADE, _VACUUM = 3.5, 0.55, 1.7
"""In SCF iterations: the start and the forces, each power of ten of the threshold, and the factor for a surface."""
_WARM = 0.7
"""The fraction of that work which remains when a job starts from the density of a similar job."""
_COMPLEX = 16
_CALIBRATION_ELECTRONS = 60


@dataclass(frozen=True)
class _Sizes:
    """The dimensions of one job."""

    kpoints: int
    spins: int
    bands: int
    waves: float
    """Plane waves of one band."""
    densities: float
    """Plane waves of the density."""
    obliqueness: float
    """The product of the cell's lengths divided by its volume. The grids are larger by this factor."""
    projectors: int
    augmentations: float
    """Pairs of projectors that each add a charge to the density."""
    paw_projectors: int
    iterations: float
    """Of an SCF cycle from scratch."""
    transform: float
    """Seconds for each unit of a band's Fourier transforms."""

    @property
    def wave_functions(self) -> float:
        return _COMPLEX * self.waves * self.bands * self.kpoints * self.spins

    @property
    def pool_memory(self) -> float:
        """Davidson's method holds about six blocks of bands, and the mixing and the grids about thirty densities."""
        blocks = self.waves * (6 * self.bands + self.projectors) + 12 * self.bands**2
        return _COMPLEX * (blocks + 30 * self.densities * self.spins)

    @property
    def iteration(self) -> float:
        """Seconds for one SCF iteration."""
        grid, fine = self.obliqueness * np.array(
            [16 * self.waves, 2 * self.densities]
        )  # the boxes around the two spheres
        products = self.waves * self.bands * (self.bands + self.projectors * (1 if self.augmentations else 0.5))
        each = self.transform * self.bands * grid * np.log2(grid) + _PRODUCTS * products + _DENSE * self.bands**3
        density = _DENSITY * fine * np.log2(fine) + _PRODUCTS * self.densities * self.augmentations
        return self.spins * (self.kpoints * each + density + _SPHERE * self.paw_projectors)


class PwPricing:
    """Estimates the cost of requests for pw.x. The settings must be `completed`."""

    def __init__(
        self,
        settings_for: Callable[[Request], Mapping[str, Any]],
        pseudos_of: Callable[[Atoms], Mapping[str, Path]],
    ) -> None:
        self._settings_for, self._pseudos_of = settings_for, pseudos_of
        self._headers = dict[frozenset[str], dict[str, Header]]()

    def price(self, request: Request, calls: int = 1) -> Price:
        """Return the cost of a request or, for a core, of ``calls`` similar requests that each start from the previous
        one.
        """
        settings, prices, waves = self._settings_for(request), [], 0.0
        meshes = batch_meshes(request.structures, settings['kpoints_distance'])
        task = batch_task(request.structures, request.task)
        for index, (atoms, mesh) in enumerate(zip(request.structures, meshes, strict=True)):
            sizes = self._sizes(atoms, mesh, settings, task)
            is_warm = index and request.purpose == 'displacements'
            cycles, cycle = scf_cycles(atoms, request.mode), sizes.iterations * sizes.iteration
            first = _START + (_WARM if is_warm else cycles) * cycle
            work = first + (calls - 1) * (_START + _WARM * cycle)
            # Each job leaves its density. Wave functions stay only until the next job has copied them.
            left = calls * _COMPLEX * sizes.densities * (sizes.spins + 0.75)
            memory, pools = sizes.wave_functions + sizes.pool_memory, sizes.kpoints * sizes.spins
            prices.append(
                Price(
                    calls,
                    len(atoms),
                    sizes.kpoints,
                    memory,
                    left,
                    work,
                    calls * cycles,
                    first,
                    sizes.pool_memory,
                    pools,
                )
            )
            waves = max(waves, sizes.wave_functions * min(calls, 2))
        price = total(prices)
        return replace(price, scratch=price.scratch + waves)

    def calibration(self, crystal: Atoms) -> Request:
        """Return a randomly displaced supercell that is large enough to spend its time in the same routines as a
        core.
        """
        cell = primitive(crystal)
        electrons = sum(self._headers_of(cell)[label].valence for label in species_labels(cell))
        repeats = np.ones(3, dtype=int)
        while repeats.prod() * electrons < _CALIBRATION_ELECTRONS:
            repeats[(repeats * cell.cell.lengths()).argmin()] += 1
        cell = cell.repeat(repeats)
        shaken = placed(cell, cell.positions + np.random.default_rng(0).uniform(-0.05, 0.05, (len(cell), 3)))
        spacing = 1.01 * np.pi / cell.cell.lengths().min()  # two k-points along the shortest vector
        # On so few k-points, the iterations to a tight threshold would be many, and no guide to those of other jobs.
        changes = {'kpoints_distance': round(float(spacing), 3), 'conv_thr': 1e-5}
        return Request([shaken], 'bulk', 'stress', settings={'bulk': changes})

    def _headers_of(self, atoms: Atoms) -> dict[str, Header]:
        if (key := frozenset(kinds(atoms))) not in self._headers:
            self._headers[key] = {label: read_header(path) for label, path in self._pseudos_of(atoms).items()}
        return self._headers[key]

    def _sizes(self, atoms: Atoms, mesh: Sequence[int], settings: Mapping[str, Any], task: Mapping[str, Any]) -> _Sizes:
        headers = self._headers_of(atoms)
        own = [headers[label] for label in species_labels(atoms)]
        parameters = namelists(atoms, settings, task, {label: one.valence for label, one in headers.items()})
        system, decades = parameters['SYSTEM'], max(-np.log10(parameters['ELECTRONS']['conv_thr'] / len(atoms)), 0)
        box = periodic_box(atoms, settings['vacuum']) / units.Bohr
        volume = abs(np.linalg.det(box))
        waves, densities = (volume * system[key] ** 1.5 / (6 * np.pi**2) for key in ('ecutwfc', 'ecutrho'))
        return _Sizes(
            _kpoint_count(atoms, mesh, has_symmetry=atoms.pbc.all() and not system.get('nosym')),
            system.get('nspin', 1),
            system.get('nbnd') or int(np.ceil(sum(one.valence for one in own) / 2)),
            waves,
            densities,
            np.linalg.norm(box, axis=1).prod() / volume,
            sum(one.projectors for one in own),
            sum(one.projectors**2 / 2 for one in own if one.density_ratio > 4),
            sum(one.projectors for one in own if one.is_paw),
            (_OVERHEAD + _PER_DECADE * decades) * (1 if atoms.pbc.all() else _VACUUM),
            _FFT * (_ROD if is_cluster(atoms) else 1),
        )


def _kpoint_count(atoms: Atoms, mesh: Sequence[int], *, has_symmetry: bool) -> int:
    """Return how many k-points pw.x makes of a Γ-centered mesh.

    It first gives the mesh the symmetry of the lattice, which can add points, and then reduces it by that of the atoms.
    """
    size = np.lcm.reduce(mesh)
    points = np.indices(mesh).reshape(3, -1).T * (size // np.array(mesh))

    def images(points: Array, structure: Atoms) -> Array:
        rotations = symmetry(structure, 1e-5).rotations if has_symmetry else np.eye(3, dtype=int)[None]
        turned = points @ np.unique(np.concatenate([rotations, -rotations]), axis=0)
        return np.ravel_multi_index(tuple(turned.T), (size,) * 3, mode='wrap')

    points = np.transpose(np.unravel_index(np.unique(images(points, atoms[:1])), (size,) * 3))
    return len(np.unique(images(points, atoms).min(axis=1)))
