"""The node for the model that a relaxation has learned."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from aiida_ilgf.data.record import RecordData

if TYPE_CHECKING:
    from aiida_ilgf.relaxation.model.fit import Knowledge


class ModelData(RecordData):
    """The potential fitted to the force calls of a core. Other cores of the same material and engine can start from it.

    The attributes hold its ``elements``, the number of force ``calls`` that it has learned from, its relative
    ``misfit`` to the changes of the forces in those calls, the ``noise`` of the forces in eV/Å, and the engine's
    ``fingerprint``.
    """

    def __init__(self, model: Knowledge, fingerprint: str, noise: float = 0.0, **kwargs: Any) -> None:
        from ase.data import chemical_symbols

        super().__init__(**kwargs)
        self._write(
            {'model': model},
            elements=sorted(chemical_symbols[number] for number in model.elements),
            calls=model.calls,
            misfit=model.agreement[1],
            noise=noise,
            fingerprint=fingerprint,
        )

    def get_model(self) -> Knowledge:
        """Return the model, in the form that `relax` takes."""
        return self._read('model')
