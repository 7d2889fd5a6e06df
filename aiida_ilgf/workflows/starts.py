"""Relax one dislocation several times: from several starts to rank its cores, or in several regions to choose them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm

from aiida_ilgf.data.core import CoreData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.study.chain import checks, to_core
from aiida_ilgf.workflows.base.ports import define_ports, values_of
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.core import (
    CORE_EXITS,
    check_model,
    define_core_outputs,
    define_model,
    define_surrogate,
)
from aiida_ilgf.workflows.engines import Engine, define_engine, engine_of


def define_ranking_outputs(spec: Any, *, required: bool) -> None:
    """Add the outputs of several starts."""
    spec.output_namespace(
        'cores', valid_type=CoreData, required=False, help='The core of each start, converged or not.'
    )
    spec.output(
        'ranking',
        valid_type=orm.Dict,
        required=required,
        help=(
            'The converged cores in order of increasing energy, with their groups and relative energies in eV per '
            'period.'
        ),
    )


def define_accuracy(spec: Any, *, required: bool) -> None:
    """Add the port that stands in for the regions."""
    text = (
        'The target for the error of the atomic positions in region 1, in Å. It covers the error due to the finite '
        'radius of region 2. Trial relaxations find the smallest regions that meet this target.'
    )
    spec.input('accuracy', valid_type=orm.Float, required=required, help=text)


class StartsWorkChain(StageWorkChain):
    """Relax a core from several centers with one Green's function, group equal cores, and rank them by energy.

    ``core`` and ``analysis`` are those of the core with the lowest energy. A start that does not converge is omitted
    from the ranking. Unless that start diverged, escaped or stalled, running it again could succeed, so the workflow
    ends with its exit status.
    """

    _subject = 'green_function'
    _stage = staticmethod(to_core.starts)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, the outline and the exit codes."""
        super().define(spec)
        spec.input('green_function', valid_type=GreenFunctionData, help="The Green's function of the bicrystal.")
        define_ports(spec, 'dislocation', 'regions', 'starts', required=True)
        define_ports(spec, 'relaxation', required=False)
        define_engine(spec)
        define_surrogate(spec)
        define_model(spec)
        cls._define_reuse(spec)
        define_core_outputs(spec, required=True)
        define_ranking_outputs(spec, required=True)
        cls._define_exits(spec, CORE_EXITS)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        checks.check_core(values_of(inputs), inputs['green_function'].get_bicrystal().grains)
        check_model(inputs, inputs['green_function'])


class RegionsWorkChain(StageWorkChain):
    """Find the smallest regions in which a core reaches an accuracy, by trial with an inexpensive engine or the
    surrogate.
    """

    _subject = 'green_function'
    _stage = staticmethod(to_core.regions)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports."""
        super().define(spec)
        spec.input('green_function', valid_type=GreenFunctionData, help="The Green's function of the bicrystal.")
        define_ports(spec, 'dislocation', required=True)
        define_ports(spec, 'relaxation', required=False)
        define_accuracy(spec, required=True)
        define_engine(spec)
        define_surrogate(spec)
        spec.output('regions', valid_type=orm.List, help='The three outer radii in Å.')
        spec.output(
            'relaxation',
            valid_type=orm.Dict,
            help='The relaxation settings, with the force tolerance that the requested accuracy needs.',
        )

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        checks.check_defect(values_of(inputs), inputs['green_function'].get_bicrystal().grains)

    @cached_property
    def _engines(self) -> dict[str, Engine]:
        """The one engine that makes the trials, in both roles, so that they take one job."""
        engine = engine_of(self.inputs.engine)
        return dict.fromkeys(
            ('engine', 'surrogate'), engine_of(self.inputs.surrogate) if engine.program.is_dft else engine
        )
