"""What the regions and the relaxation need to know of a straight defect, whether it is a dislocation or a crack.

Outside regions 1 and 2, the displacements of a cluster are always its defect's far field plus the response of its
defect's G to the load. Everything else about a defect is found by the engine.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

from ase import Atoms

from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

ClusterT = TypeVar('ClusterT')
"""The state on which a defect acts. It is `Cluster`, which is built on this contract."""

# These are imported on first use, because they make clusters and a cluster asks for its defect.
_DEFECTS = {
    'Dislocation': 'aiida_ilgf.defects.dislocation.defect:DislocationDefect',
    'Crack': 'aiida_ilgf.defects.crack.defect:CrackDefect',
    'PlacedCrack': 'aiida_ilgf.defects.crack.defect:CrackDefect',
}


class Defect(ABC, Generic[ClusterT]):
    """One kind of defect. It has no state of its own: the cluster holds the state and the description of the defect."""

    @abstractmethod
    def insert(self, green: GreenFunction, description: Any, regions: Sequence[float | str]) -> ClusterT:
        """Validate a user's description, choose the values that it omits, and return the defect in its far field."""

    @abstractmethod
    def far_field(self, green: GreenFunction, outline: ClusterT) -> ClusterT:
        """Return the unrelaxed defect of ``outline``, with the same center and radii. The atoms of ``outline`` are
        ignored.
        """

    @abstractmethod
    def locate(self, cluster: ClusterT, bicrystal: Bicrystal) -> Array:
        """Return x and z in Å of each part that region 1 must hold, (P, 2): the partials, or the tip."""

    @abstractmethod
    def analyze(self, cluster: ClusterT, bicrystal: Bicrystal) -> Any:
        """Return the analysis of the defect from the positions of the atoms."""

    def response(self, green: GreenFunction, cluster: ClusterT) -> GreenFunction:
        """Return G of the bicrystal with the defect in it. Equal arguments give the same object."""
        return green

    def background(self, green: GreenFunction, cluster: ClusterT, sites: Array) -> Atoms:
        """Return the atoms on ``sites`` (N, 2) without the defect, whose forces are those of a cluster's surface."""
        return green.constants.bicrystal.atoms(sites)

    def carried(self, green: GreenFunction, cluster: ClusterT, center: Array) -> ClusterT:
        """Return the same state, expressed with a far field and a G that are valid for regions around another
        ``center``.
        """
        return cluster


def defect_of(description: Any) -> Defect[Any]:
    """Return the kind of defect that a `Dislocation` or a `Crack` describes."""
    return resolve_name(_DEFECTS[type(description).__name__])()
