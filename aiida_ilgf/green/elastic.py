"""Two elastic half-spaces, bonded at z = 0, under loads that do not vary along y."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.function import OUTER_RADIUS
from aiida_ilgf.green.stroh import Waves, rising_waves
from aiida_ilgf.lattice.crystal import Array


def finite_array(value: ArrayLike, shape: tuple[int, ...], key: str) -> Array:
    """Return a copy of the value as finite numbers of the given shape, in which −1 stands for any length."""
    wanted = f'`{key}` must be finite numbers of shape {str(shape).replace("-1", "N")}'
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f'{wanted}.', key) from error
    if array.ndim != len(shape) or any(size not in (-1, found) for size, found in zip(shape, array.shape, strict=True)):
        raise InputError(f'{wanted}, but its shape is {array.shape}.', key)
    if not np.isfinite(array).all():
        raise InputError(f'{wanted}, but it holds NaN or infinity.', key)
    return array


@dataclass(frozen=True, eq=False)
class ElasticBicrystal:
    """The continuum limit of a bicrystal. Points with z = 0 belong to the upper crystal."""

    lower: Array
    """A[i, j, k, l] = ∂σ_ij / ∂u_k,l in eV/Å³, (3, 3, 3, 3). Under stress it has only the major symmetry."""
    upper: Array
    pole: Array = field(init=False)
    """The Hermitian limit of kx G(kx) as kx falls to zero, (3, 3) in Å³/eV: the lattice's pole times ``a0 |t2|``."""
    _rising: tuple[Waves, Waves] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        rising = []
        for name in ('lower', 'upper'):
            stiffness = finite_array(getattr(self, name), (3, 3, 3, 3), name)
            transposed = stiffness.transpose(2, 3, 0, 1)
            if np.abs(stiffness - transposed).max() > 1e-4 * np.abs(stiffness).max():
                raise InputError(f'`{name}` lacks the major symmetry: A[i, j, k, l] must equal A[k, l, i, j].', name)
            object.__setattr__(self, name, (stiffness + transposed) / 2)
            rising.append(rising_waves(getattr(self, name), name))
        impedance = rising[0].impedance.conj() + rising[1].impedance
        if np.linalg.eigvalsh(impedance)[0] <= 0:
            raise IlgfError(
                'The interface is elastically unstable: a long-wavelength mode at the interface lowers the energy, '
                'although each crystal is stable alone. Reduce the misfit strain between the two crystals.'
            )
        object.__setattr__(self, '_rising', tuple(rising))
        object.__setattr__(self, 'pole', np.linalg.inv(impedance))

    def rising(self, upper: bool) -> Waves:
        """Return the waves of one crystal that decay toward +z."""
        return self._rising[int(upper)]

    def leaving(self, upper: bool) -> Waves:
        """Return the waves of one crystal that decay away from the interface."""
        return self._rising[1] if upper else self._rising[0].reversed()

    def green_k(self, kx: ArrayLike, z: ArrayLike, z_source: ArrayLike) -> Array:
        """Return G(kx; z, z') in Å⁴/eV, (..., 3, 3), where G(x) = ∫ exp(i kx x) G(kx) dkx / 2π.

        The arguments broadcast. With E(z) = exp(i kx P z) for the waves that leave the interface, kx G is
        E(z) pole E(z')† between the crystals. Within one, it is the infinite crystal's term plus an image of that form.

        :param kx: Wave numbers in 1/Å, other than zero.
        :param z: Heights of the displacement in Å.
        :param z_source: Heights of the force in Å.
        """
        kx, z, z_source = np.broadcast_arrays(*(np.asarray(part, dtype=float) for part in (kx, z, z_source)))
        if not (np.isfinite([kx, z, z_source]).all() and kx.all()):
            raise InputError(
                'G(kx) needs finite heights and a finite, nonzero kx, because it has a pole at kx = 0.', 'kx'
            )
        k, green = np.abs(kx), np.empty((*kx.shape, 3, 3), dtype=complex)
        for target, source in ((False, False), (False, True), (True, False), (True, True)):
            part = ((z >= 0) == target) & ((z_source >= 0) == source)
            own = self.rising(source).pole * (target == source)
            inward = self.leaving(source).propagator((k * z_source)[part]).conj().swapaxes(1, 2)
            green[part] = self.leaving(target).propagator((k * z)[part]) @ (self.pole - own) @ inward
            rise = (k * (z - z_source))[part]
            direct = self.rising(source).propagator(np.abs(rise)) @ own
            green[part] += np.where((rise < 0)[:, None, None], direct.conj().swapaxes(1, 2), direct)
        return np.where((kx < 0)[..., None, None], green.conj(), green) / k[..., None, None]

    def green(self, points: ArrayLike, source: ArrayLike) -> Array:
        """Return the displacement (N, 3, 3) at points (x, z) per line force at ``source``, in Å³/eV.

        The last axis is the component of the force. Divided by ``|t2|``, the result is the far field of the lattice
        Green's function.

        :param points: x and z in Å, (N, 2).
        :param source: x and z of the line force in Å, (2,).
        """
        source = finite_array(source, (2,), 'source')
        green = self.line_field(points, source, -self.rising(source[1] >= 0).pole / np.pi)
        return green + self.pole.real * np.log(OUTER_RADIUS) / np.pi - self.pole.imag / 2

    def line_field(self, points: ArrayLike, source: Array, amplitude: Array, *, gradient: bool = False) -> Array:
        """Return the field (N, 3, m) of a line whose field in its own infinite crystal is Re ln(x + P z) amplitude.

        ``amplitude`` is (3, m), and the logarithm is cut along −x. With ``gradient``, return ∂/∂x and ∂/∂z of the
        field on a further, last axis.
        """
        points = finite_array(points, (-1, 2), 'points')
        if (points == source).all(axis=1).any():
            raise InputError(
                f'The elastic field is singular at {source}, where the line force or dislocation lies. Leave that '
                'position out of the points at which the field is evaluated, or move the line force or dislocation.',
                'points',
            )
        result = np.zeros((len(points), *amplitude.shape, *([2] if gradient else [])))
        for inside, roots, shifts, terms in self._logarithms(points[:, 1], source[1], amplitude):
            if gradient:
                terms = np.stack([terms, terms * roots[:, None, None]], axis=-1)
            indices = np.flatnonzero(inside)
            for part in np.array_split(indices, len(indices) * len(roots) // 100_000 + 1):
                x, z = points[part].T[..., None]
                w = (x - source[0]) + (z * roots + shifts)
                # Im w is never negative, but it may be a negative zero, and that would pick the wrong side of the cut.
                values = 1 / w if gradient else np.log(np.abs(w)) + 1j * np.arctan2(np.abs(w.imag), w.real)
                result[part] += np.tensordot(values, terms, 1).real
        return result

    def _logarithms(self, z: Array, height: float, amplitude: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield the parts Re Σ term ln(x + root z + shift) of a line's field, as (where, roots, shifts, terms)."""
        upper = height >= 0
        home, rising = (z >= 0) == upper, self.rising(upper)
        up = rising.roots, rising.weights @ amplitude
        down = up[0].conj(), up[1].conj()
        yield home & (z >= height), up[0], -height * up[0], up[1]
        yield home & (z < height), down[0], -height * down[0], down[1]

        roots, arriving = down if upper else up
        transmission = self.pole @ np.linalg.inv(rising.pole)
        for inside, waves, factor in (
            (home, self.leaving(upper), transmission - np.eye(3)),
            (~home, self.leaving(not upper), transmission),
        ):
            terms = (waves.weights[:, None] @ factor @ arriving).reshape(-1, *amplitude.shape)
            yield inside, np.repeat(waves.roots, len(roots)), np.tile(-height * roots, len(waves.roots)), terms
