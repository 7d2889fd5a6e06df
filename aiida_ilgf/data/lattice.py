"""Nodes for grains, bicrystals and force constants."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aiida_ilgf.data.record import RecordData

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
    from aiida_ilgf.lattice.crystal import Array
    from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
    from aiida_ilgf.lattice.harmonic.joining import Joined


def _composition(*crystals: Atoms) -> dict[str, Any]:
    formulas = dict.fromkeys(crystal.get_chemical_formula('metal', empirical=True) for crystal in crystals)
    elements = sorted({symbol for crystal in crystals for symbol in crystal.symbols})
    return {'elements': elements, 'formula': '/'.join(formulas)}


class GrainsData(RecordData):
    """Two crystals in the frame of their interface. ``system`` holds what else is known, such as the plane."""

    def __init__(self, grains: Grains, system: dict[str, Any] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write(
            {'grains': grains},
            system={**_composition(grains.lower, grains.upper), **(system or {})},
            periods=grains.periods.tolist(),
            strains=grains.strains.tolist(),
        )

    def get_grains(self) -> Grains:
        """Return the grains."""
        return self._read('grains')


class BicrystalData(RecordData):
    """A relaxed interface, with the periodic cell or slab in which it was found, and its energy in mJ/m²."""

    def __init__(
        self,
        bicrystal: Bicrystal,
        cell: Atoms,
        energy: float | None = None,
        system: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        grains = bicrystal.grains
        self._write(
            {'bicrystal': bicrystal, 'cell': cell},
            system={**_composition(grains.lower, grains.upper), 'interface_energy': energy, **(system or {})},
            periods=grains.periods.tolist(),
            strains=grains.strains.tolist(),
            is_perfect=bicrystal.is_perfect,
            atom_count=len(cell),
        )

    def get_bicrystal(self) -> Bicrystal:
        """Return the infinite bicrystal."""
        return self._read('bicrystal')

    def get_atoms(self) -> Atoms:
        """Return the periodic cell or slab."""
        return self._read('cell')

    def _prepare_extxyz(self, main_file_name: str = '') -> tuple[bytes, dict]:
        import ase.io

        return self._exported(lambda path: ase.io.write(path, self.get_atoms(), 'extxyz'))


class ForceConstantsData(RecordData):
    """Force constants of a crystal or of an interface cell, as computed: no sum rule has been imposed.

    ``stress_strain`` is the crystal's clamped-ion Voigt matrix in GPa, if that was measured too.
    """

    def __init__(self, constants: ForceConstants, stress_strain: Array | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write(
            {'constants': constants, 'stress_strain': stress_strain},
            system=_composition(constants.crystal),
            atom_count=len(constants.crystal),
            pair_count=len(constants.pairs),
            has_stress_strain=stress_strain is not None,
        )

    def get_force_constants(self) -> ForceConstants:
        """Return the force constants."""
        return self._read('constants')

    def get_stress_strain(self) -> Array | None:
        """Return the elastic constants from stress and strain, if there are any."""
        return self._read('stress_strain')

    def get_atoms(self) -> Atoms:
        """Return the cell to which they belong."""
        return self.get_force_constants().crystal

    def _prepare_yaml(self, main_file_name: str = '') -> tuple[bytes, dict]:
        from aiida_ilgf.formats.phonopy import write_force_constants

        return self._exported(lambda path: write_force_constants(self.get_force_constants(), path))


class JoinedData(RecordData):
    """Force constants of an infinite bicrystal, joined and projected onto the sum rules."""

    _version = 2

    def __init__(
        self, joined: Joined, stress_strain: tuple[Array | None, Array | None] = (None, None), **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._write(
            {'joined': joined, 'stress_strain': stress_strain},
            bulk_correction=joined.bulk_correction,
            interface_correction=joined.interface_correction,
            edge_mismatch=joined.edge_mismatch,
        )

    def get_joined(self) -> Joined:
        """Return the force constants, with measures of how well the bulk and interface parts match."""
        return self._read('joined')

    def get_stress_strain(self) -> tuple[Array | None, Array | None]:
        """Return the two crystals' elastic constants from stress and strain, where they were measured."""
        return self._read('stress_strain')
