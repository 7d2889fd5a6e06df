"""Elastic tensors for tests, and Stroh's eigenvector solution as a reference."""

import numpy as np


def isotropic(shear=0.3, poisson=0.3):
    delta, lame = np.eye(3), 2 * shear * poisson / (1 - 2 * poisson)
    pairs = np.einsum('ij,kl->ijkl', delta, delta)
    return lame * pairs + shear * (pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1))


def triclinic(seed, size=1.0, stressed=True):
    """Return an isotropic tensor plus `size` times a random one, which lacks the minor symmetry if `stressed`."""
    rng = np.random.default_rng(seed)
    strains = rng.normal(size=(6, 3, 3))
    strains += strains.transpose(0, 2, 1)
    stress = 0.01 * rng.normal(size=(3, 3)) * stressed
    extra = 0.02 * np.einsum('aij,akl->ijkl', strains, strains) + np.einsum('ik,jl->ijkl', np.eye(3), stress + stress.T)
    return isotropic() + size * extra


def stroh(stiffness):
    """Return the roots with Im p > 0 and the matrices A and B, normalized by 2 a·b = 1."""
    q, r, t = stiffness[:, 0, :, 0], stiffness[:, 0, :, 2], stiffness[:, 2, :, 2]
    inverse = np.linalg.inv(t)
    roots, vectors = np.linalg.eig(np.block([[-inverse @ r.T, inverse], [r @ inverse @ r.T - q, -r @ inverse]]))
    vectors = vectors[:, roots.imag > 0]
    vectors /= np.sqrt(2 * (vectors[:3] * vectors[3:]).sum(axis=0))
    return roots[roots.imag > 0], vectors[:3], vectors[3:]


def circle(center, radius, count=48):
    """Return Gauss points, outward normals and lengths on a circle, split where it crosses z = 0."""
    crossing = np.arcsin(np.clip(-center[1] / radius, -0.999, 0.999))
    edges = np.concatenate(
        [np.linspace(crossing, np.pi - crossing, 5)[:-1], np.linspace(np.pi - crossing, 2 * np.pi + crossing, 5)]
    )
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    return center + radius * normals, normals, radius * np.outer(np.diff(edges), weights).ravel() / 2


def differences(function, points, step=1e-4):
    """Return ∂/∂x and ∂/∂z of a function of points, on a last axis."""
    return np.stack([(function(points + s) - function(points - s)) / (2 * step) for s in step * np.eye(2)], axis=-1)
