"""From a crystal to the Green's function of its interface."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_ilgf.calculations import green
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain import checks, to_green
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.study.chain.values import MeasuredConstants
from aiida_ilgf.workflows.base.ports import checking, define_ports, values_of
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import define_engine

INSTABILITIES = {
    Exit.ERROR_UNSTABLE_CRYSTAL: 'A bulk crystal has an unstable phonon mode.',
    Exit.ERROR_UNSTABLE_INTERFACE: (
        'The interface is at a saddle point of the energy. Set green.follow_unstable to follow the unstable mode.'
    ),
}


def define_green_inputs(spec: Any) -> None:
    """Add all ports that lead to a Green's function."""
    define_ports(spec, *to_green.CONSTANTS, 'interface', 'line', 'force_constants', 'green', required=False)
    spec.input(
        'keep',
        valid_type=orm.List,
        required=False,
        validator=checking(_check_keep),
        help='The names of the inputs to use without relaxing them: any of crystal, upper_crystal and structure.',
    )
    spec.input_namespace('given', required=False, help='Stored results to use instead of computing them.')
    spec.input('given.bicrystal', valid_type=BicrystalData, required=False, help='The relaxed interface.')
    for name, port in to_green.CONSTANTS.items():
        spec.input(
            f'given.{port}',
            valid_type=orm.Data,
            required=False,
            validator=checking(_check_constants),
            help=(
                'Force constants, as a node of aiida-ilgf or aiida-phonopy. The structure stored with them replaces '
                f'the input "{name}".'
            ),
        )
    define_engine(spec, required=False)


def _check_keep(names: orm.List) -> None:
    if unknown := [name for name in names if name not in to_green.CONSTANTS]:
        raise InputError(
            f'{unknown[0]!r} is not the name of an input structure. Choose from {", ".join(to_green.CONSTANTS)}.',
            'keep',
        )


def _check_constants(node: orm.Data) -> None:
    if not (isinstance(node, ForceConstantsData) or hasattr(node, 'get_phonopy_instance')):
        raise InputError(
            f'{type(node).__name__} holds no force constants. Give a force-constants node of aiida-ilgf or '
            'aiida-phonopy.'
        )


def green_values(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the plain values of the ports, with any nodes of aiida-phonopy read as force constants."""
    values = values_of(inputs)
    for port, node in _from_phonopy(inputs).items():
        values['given'][port] = MeasuredConstants(green.constants_of(node, port == 'interface_constants'))
    return values


def _from_phonopy(inputs: Mapping[str, Any]) -> dict[str, orm.Data]:
    return {port: node for port, node in inputs.get('given', {}).items() if hasattr(node, 'get_phonopy_instance')}


class GreenFunctionWorkChain(StageWorkChain):
    """Relax a crystal and its interface, compute and join their force constants, and solve for the Green's function.

    Any stage's stored result may be given instead. Without an interface, the crystal is perfect.
    """

    _subject = 'crystal'
    _stage = staticmethod(to_green.green)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, the outline and the exit codes."""
        super().define(spec)
        define_green_inputs(spec)
        cls._define_reuse(spec)
        spec.output('bicrystal', valid_type=BicrystalData, help='The relaxed interface, with its energy.')
        spec.output('green_function', valid_type=GreenFunctionData, help="The Green's function, with its diagnostics.")
        spec.output(
            'unstable_mode', valid_type=ModeData, required=False, help='The unstable mode that stopped the workflow.'
        )
        cls._define_exits(spec, INSTABILITIES)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        checks.check_green(green_values(inputs))

    def _values(self) -> dict[str, Any]:
        values = super()._values()
        for port, node in _from_phonopy(self.inputs).items():
            keep_cell = orm.Bool(port == 'interface_constants')
            values['given'][port] = self._opened(self._compute(green.import_phonopy, phonopy=node, keep_cell=keep_cell))
        return values
