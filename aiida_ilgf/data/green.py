"""Nodes for a Green's function, and for the mode that keeps an unstable interface from having one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from aiida_ilgf.data.record import RecordData
from aiida_ilgf.study.records import green_from

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.green.function import GreenFunction
    from aiida_ilgf.green.stability import Mode
    from aiida_ilgf.lattice.bicrystal import Bicrystal

_KEPT = 8
_recent: dict[str, GreenFunction] = {}
"""The functions last read, by UUID. Every step of a relaxation needs one, and its factors are expensive to rebuild."""


class GreenFunctionData(RecordData):
    """A lattice Green's function in reciprocal space, from which real-space blocks are made on demand."""

    _version = 2

    def __init__(self, green: GreenFunction, diagnostics: dict[str, Any] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write(
            {'constants': green.constants, 'state': green.state()},
            method=green.method,
            error=float(green.error),
            diagnostics=diagnostics or {},
            warnings=list((diagnostics or {}).get('warnings', [])),
        )

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The diagnostics of the function's accuracy."""
        return self.base.attributes.get('diagnostics')

    def get_green_function(self) -> GreenFunction:
        """Return the Green's function."""
        if (green := _recent.pop(self.uuid, None)) is None:
            green = green_from(self.base.attributes.get('method'), self._read('constants'), self._read('state'))
        _recent[self.uuid] = green
        if len(_recent) > _KEPT:
            del _recent[next(iter(_recent))]
        return green

    def get_bicrystal(self) -> Bicrystal:
        """Return the bicrystal on whose sites the function acts."""
        return self.get_green_function().constants.bicrystal

    def get_atoms(self) -> Atoms:
        """Return one period of the interface: the junction, and a layer of each crystal."""
        bicrystal = self.get_bicrystal()
        return bicrystal.below + bicrystal.junction + bicrystal.above

    def _prepare_npz(self, main_file_name: str = '', radii: Sequence[float] | None = None) -> tuple[bytes, dict]:
        from aiida_ilgf.defects.regions import radii_of
        from aiida_ilgf.formats import green_table as tables

        sites = tables.sites_around_origin(self.get_bicrystal(), radii_of(radii or tables.DEFAULT_RADII))
        table = tables.green_table(self.get_green_function(), *sites)
        return self._exported(lambda path: tables.write_green_table(path, table))


class ModeData(RecordData):
    """A wave that lowers the energy of a crystal or an interface, with its description in words."""

    def __init__(self, mode: Mode, *, in_bulk: bool, message: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write({'mode': mode}, kx=mode.kx, eigenvalue=mode.eigenvalue, in_bulk=in_bulk, message=message)

    def get_mode(self) -> Mode:
        """Return the mode."""
        return self._read('mode')
