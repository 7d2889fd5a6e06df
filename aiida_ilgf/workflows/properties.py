"""What is computed from a core, or in its place: barriers, solutes, cracks, core energies and gamma surfaces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida_ilgf.data.core import CoreData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain import checks, energetics, kinks, properties, transfer
from aiida_ilgf.workflows.base.ports import define_ports, values_of
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.core import define_surrogate
from aiida_ilgf.workflows.engines import define_engine

OUTPUTS = {
    'barrier': 'The minimum-energy path, with the Peierls stress if that was asked for.',
    'kinks': 'The energy of a kink pair, and its activation enthalpy against the stress.',
    'solutes': 'The binding energy of each solute on each site.',
    'crack': "Griffith's K, the tip, and its range of lattice trapping.",
    'core_energy': 'The elastic prefactor and the core energy of the dislocation.',
    'slip_transfer': 'What the dislocation does at the interface, the critical stress, and the path.',
    'gamma_surface': (
        'The energy as a function of the shift of the upper crystal, with the stable and the unstable faults.'
    ),
}


def with_green(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ports with the Green's function, which a stored core knows."""
    if 'green_function' in inputs:
        return dict(inputs)
    if 'core' not in inputs or inputs['core'].creator is None:
        raise InputError("The Green's function is missing. Give it, or a core from a workflow.", 'green_function')
    return {**inputs, 'green_function': inputs['core'].creator.inputs.green}


class _PropertyWorkChain(StageWorkChain):
    """A stage that runs one procedure on a Green's function."""

    _relaxes = True
    """Whether it relaxes clusters, and so takes the settings for that."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports that all have."""
        super().define(spec)
        text = "The Green's function of the bicrystal. By default, that of the core."
        spec.input('green_function', valid_type=GreenFunctionData, required=False, help=text)
        define_ports(spec, *['relaxation'] * cls._relaxes, required=False)
        define_engine(spec)
        cls._define_reuse(spec)
        spec.output(name := cls._stage.__name__, valid_type=ResultData, help=OUTPUTS[name])

    def _values(self) -> dict[str, Any]:
        return super()._values() | {'green_function': self._opened(with_green(self.inputs)['green_function'])}


class BarrierWorkChain(_PropertyWorkChain):
    """Find the minimum-energy path from a core to its next position or to another core, and its Peierls stress."""

    _subject = 'core'
    _stage = staticmethod(properties.barrier)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        spec.input('core', valid_type=CoreData, help='The relaxed core at which the path starts.')
        spec.input(
            'end',
            valid_type=CoreData,
            required=False,
            help='A second core at which the path ends, instead of barrier.to.',
        )
        define_ports(spec, 'barrier', required=False)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        checks.check_path(values_of(with_green(inputs)))


class KinksWorkChain(_PropertyWorkChain):
    """Find the kink pair that takes a line over its barrier, and the enthalpy of its saddle under each stress."""

    _subject = 'core'
    _stage = staticmethod(kinks.kinks)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        spec.input('core', valid_type=CoreData, help='The relaxed core.')
        spec.input('path', valid_type=ResultData, help='The minimum-energy path of the core, from ilgf.barrier.')
        define_ports(spec, 'kinks', required=False)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        checks.check_bending(values_of(with_green(inputs)))


class SolutesWorkChain(_PropertyWorkChain):
    """Put solutes on the sites around a core or, without one, beside an interface, and find how strongly they bind."""

    _subject = 'core'
    _stage = staticmethod(properties.solutes)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        spec.input('core', valid_type=CoreData, required=False, help='The relaxed core.')
        define_ports(spec, 'solutes', required=True)
        define_ports(spec, 'regions', required=False)
        define_surrogate(spec)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(with_green(inputs))
        grains, core = values['green_function'].green.constants.bicrystal.grains, values.get('core')
        if core is None:
            checks.check_sites(values, grains, None, values.get('regions'))
        else:
            checks.check_converged(values, 'core')
            checks.check_sites(values, grains, core.cluster.dislocation, core.cluster.radii.tolist())


class CrackWorkChain(_PropertyWorkChain):
    """Find Griffith's K of a crack, relax its tip, and find the range of K in which the lattice traps it."""

    _subject = 'green_function'
    _stage = staticmethod(properties.crack)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        define_ports(spec, 'crack', 'regions', required=True)
        define_surrogate(spec)
        spec.output('core', valid_type=CoreData, help='The crack tip under the requested K.')

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(with_green(inputs))
        checks.check_tip(values, values['green_function'].green.constants.bicrystal.grains)


class CoreEnergyWorkChain(_PropertyWorkChain):
    """Find the elastic prefactor and the core energy of a relaxed dislocation."""

    _subject = 'core'
    _stage = staticmethod(energetics.core_energy)
    _relaxes = False

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        spec.input('core', valid_type=CoreData, help='The relaxed core.')
        define_ports(spec, 'core_energy', required=False)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(with_green(inputs))
        checks.check_converged(values, 'core')
        grains = values['green_function'].green.constants.bicrystal.grains
        checks.check_energy(values, grains, values['core'].cluster.dislocation)


class GammaSurfaceWorkChain(_PropertyWorkChain):
    """Find the energy of an interface, or of a crystal's plane, as a function of the rigid shift of its upper side."""

    _subject = 'green_function'
    _stage = staticmethod(energetics.gamma_surface)
    _relaxes = False

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        define_ports(spec, 'gamma_surface', required=False)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(with_green(inputs))
        checks.check_shifts(values, values['green_function'].green.constants.bicrystal.grains)


class SlipTransferWorkChain(_PropertyWorkChain):
    """Lead a dislocation to the interface, and raise the stress until it is transmitted, absorbed or reflected."""

    _subject = 'green_function'
    _stage = staticmethod(transfer.slip_transfer)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        define_ports(spec, 'dislocation', 'regions', 'slip_transfer', required=True)
        define_surrogate(spec)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(with_green(inputs))
        checks.check_glide(values, values['green_function'].green.constants.bicrystal.grains)
