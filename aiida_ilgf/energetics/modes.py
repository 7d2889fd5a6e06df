"""The disconnection modes of an interface: the pairs of a Burgers vector and a step that its two lattices allow.

A mode comes from a translation t₊ of the upper crystal and one t₋ of the lower crystal, with b = t₊ − t₋ and
h = −(t₊ + t₋)_z / 2. These are the vectors of the DSC lattice, each with its step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from aiida_ilgf.defects.dislocation.burgers import MIRROR, glide_translations
from aiida_ilgf.energetics.elastic import NEGLIGIBLE
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.crystal import Array, lattice_points, reduced_cell, transformed
from aiida_ilgf.lattice.layers import bond_length, shift_between

_LONGEST = 1.5
"""The longest Burgers vector, in shortest lattice vectors. Both coupling modes of a cubic tilt boundary are shorter."""
_LOGARITHM = 4.0
"""ln(R / r₀) in the estimate of the elastic energy, for disconnections about 10 nm apart."""
_TYPICAL_TENSOR = np.diag([1.5, 1, 1.5]) / (4 * np.pi)
"""The energy tensor of an isotropic crystal with Poisson's ratio 1/3, in units of its shear modulus."""
_TYPICAL_BOUNDARY = 0.05
"""The energy of a high-angle boundary in a metal, in units of the shear modulus times the bond length."""


@dataclass(frozen=True, eq=False)
class DisconnectionMode:
    """A Burgers vector with its step. The same mode with both reversed is the other end of a terrace."""

    burgers: Array
    """In Å along x, y and z. It is zero for a pure step."""
    step: float
    """The rise of the interface along +x, in Å."""
    estimate: float
    """The likely energy in eV/Å. Without elastic constants it is in units of the shear modulus times 1 Å²."""

    @property
    def glides(self) -> bool:
        """Whether it moves along the interface without any atoms being added or removed."""
        return abs(self.burgers[2]) < NEGLIGIBLE

    @property
    def is_pure_step(self) -> bool:
        """Whether it has no Burgers vector."""
        return bool(np.linalg.norm(self.burgers) < NEGLIGIBLE)

    @property
    def coupling(self) -> float | None:
        """See `coupling_factor`."""
        return coupling_factor(self.burgers, self.step)


def coupling_factor(burgers: Array, step: float) -> float | None:
    """Return β = b_x / h, or None for a disconnection that has no step or cannot glide.

    When the disconnection glides toward −x, the interface rises by h and the upper crystal slips by −b_x.
    """
    return float(burgers[0] / step) if abs(step) > NEGLIGIBLE > abs(burgers[2]) else None


def disconnection_modes(
    grains: Grains,
    tensor: Array | None = None,
    interface_energy: float | None = None,
    max_step: float = 15.0,
    *,
    relaxed: bool = True,
) -> list[DisconnectionMode]:
    """Return the modes in the order of their likely energy, ``b·K b ln(R / r₀) + γ |h|``.

    Left out are a mode plus a pure step, the multiples of a mode that glides, and the
    mirror image of a mode if y = 0 is a mirror plane of both crystals.

    :param grains: The two crystals in the frame of the interface and the line.
    :param tensor: K in eV/Å³, from `energy_tensor`. Without it and γ, the order is that of a typical metal.
    :param interface_energy: γ in eV/Å².
    :param max_step: The highest step in Å.
    :param relaxed: Whether the grains are those of a relaxed interface. Where a mode joins mirror images, its screw
        part depends on how they have shifted along the line, and is otherwise taken as zero.
    """
    if is_perfect(grains):
        raise InputError('A perfect crystal has no disconnections. Give a twin or another boundary.', 'interface')
    if tensor is None or interface_energy is None:
        tensor, interface_energy = _TYPICAL_TENSOR, _TYPICAL_BOUNDARY * bond_length(grains.lower)
    table = _allowed(grains, np.zeros((2, 3)), max_step)
    if (glides := glide_translations(grains)) is not None:
        mirrored = _allowed(grains, glides, max_step)
        mirrored[:, 1] *= relaxed
        table = np.vstack([table, mirrored[np.abs(mirrored[:, 3]) > NEGLIGIBLE]])

    # Of a mode and its reverse, keep the one whose first component among h, b_x, b_z and b_y is positive.
    ordered = table[:, [3, 0, 2, 1]]
    table *= np.sign(ordered[np.arange(len(table)), (np.abs(ordered) > NEGLIGIBLE).argmax(axis=1)])[:, None]
    if all(shift_between(transformed(one, np.diag(MIRROR)), one) is not None for one in (grains.lower, grains.upper)):
        table[:, 1] = np.abs(table[:, 1])
    table = table[np.abs(table).max(axis=1) > NEGLIGIBLE]
    is_pure = np.linalg.norm(table[:, :3], axis=1) < NEGLIGIBLE
    pure_step = table[is_pure, 3].min(initial=np.inf)
    table = table[table[:, 3] < pure_step + np.where(is_pure, NEGLIGIBLE, -NEGLIGIBLE)]
    table = np.delete(table, KDTree(table).query_pairs(NEGLIGIBLE, output_type='ndarray')[:, 1], axis=0)
    # A multiple of a mode that glides falls apart, since its parts repel each other.
    gliding = KDTree(table[np.abs(table[:, 2]) < NEGLIGIBLE])
    parts = table / np.arange(2, 2 + len(table))[:, None, None]
    table = table[(gliding.query(parts, distance_upper_bound=NEGLIGIBLE / 10)[0] == np.inf).all(axis=0)]

    burgers, steps = table[:, :3], table[:, 3]
    estimates = _LOGARITHM * np.einsum('ni,ij,nj->n', burgers, tensor, burgers) + interface_energy * steps
    order = np.lexsort([*-table.round(2).T, estimates.round(5)])
    return [
        DisconnectionMode(burgers[i].round(9) + 0, float(steps[i].round(9) + 0), float(estimates[i])) for i in order
    ]


def _allowed(grains: Grains, glides: Array, max_step: float) -> Array:
    """Return b and h (N, 4) of all pairs of translations. Each is a lattice vector plus its crystal's glide."""
    cells = [reduced_cell(crystal.cell.array) for crystal in (grains.upper, grains.lower)]
    longest = _LONGEST * max(np.linalg.norm(cell, axis=1).min() for cell in cells)
    # Moving both by a period of the interface changes nothing, so one cell of it holds every choice of t₋.
    radius = np.hypot(np.linalg.norm(grains.periods, axis=1).sum() / 2, max_step + longest) + np.abs(glides).sum()
    above, below = (lattice_points(cell, radius + longest) @ cell + t for cell, t in zip(cells, glides, strict=True))
    below = below[np.abs(below[:, :2] @ np.linalg.inv(grains.periods[:, :2])).max(axis=1) < 1 / 2 + 1e-6]
    pairs = KDTree(above).sparse_distance_matrix(KDTree(below), longest, output_type='ndarray')
    above, below = above[pairs['i']], below[pairs['j']]
    table = np.column_stack([above - below, -(above + below)[:, 2] / 2])
    return table[np.abs(table[:, 3]) <= max_step]
