"""Solve a study without AiiDA."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ase import Atoms

from aiida_ilgf.analysis.structure import CoreAnalysis
from aiida_ilgf.energetics import CoreEnergy, GammaSurface
from aiida_ilgf.errors import IlgfWarning, caught_warnings
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.kinks.result import Kinks
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.properties.crack.toughness import Toughness
from aiida_ilgf.properties.solutes.results import Solutes
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.study.chain.inputs import study_inputs
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.effects import by_effect
from aiida_ilgf.study.file import ENGINES, SOURCES, Study, load_study, solute_atoms
from aiida_ilgf.study.local import LocalChain, LocalEngine, as_stored
from aiida_ilgf.study.preview import preview_study
from aiida_ilgf.transfer.result import SlipTransfer


@dataclass(frozen=True, eq=False)
class Solution:
    """The results of a study."""

    green: GreenFunction
    """The Green's function."""
    diagnostics: dict[str, Any]
    """The diagnostics of the Green's function. `describe` formats them as text."""
    interface_energy: float | None
    """In mJ/m². None for an interface that was given."""
    core: Relaxed | None = None
    """The core with the lowest energy, or the last good state of a core that has not converged."""
    analysis: CoreAnalysis | None = None
    """Its position, partials, displacement map and Nye tensor."""
    cores: dict[str, Relaxed] = field(default_factory=dict)
    """With several starts, the core of each."""
    ranking: dict[str, Any] | None = None
    """With several starts, their groups and relative energies, as in ``summary.json``."""
    barrier: Barrier | None = None
    """The minimum-energy path from the core, with the Peierls stress if that was asked for."""
    solutes: Solutes | None = None
    """The binding energy of each solute on each site."""
    crack: Toughness | None = None
    """Griffith's K and the range of lattice trapping. The tip is ``core``."""
    failure: str | None = None
    """Why the study has not succeeded."""
    warnings: tuple[str, ...] = ()
    """All the warnings that the study gave."""
    core_energy: CoreEnergy | None = None
    """The elastic prefactor and the core energy of a converged dislocation."""
    gamma_surface: GammaSurface | None = None
    """The energy as a function of the shift of the upper side, with the stable and the unstable faults."""
    slip_transfer: SlipTransfer | None = None
    """What the dislocation does at the interface, and at what stress."""
    kinks: Kinks | None = None
    """The energy of a kink pair, and its activation enthalpy against the stress."""

    @property
    def bicrystal(self) -> Bicrystal:
        """The relaxed interface."""
        return self.green.constants.bicrystal


def local_inputs(study: Study) -> dict[str, Any]:
    """Return the inputs of the whole chain, with engines that run in this process."""
    inputs = {port: as_stored(v) if isinstance(v, Atoms) else v for port, v in study_inputs(study).items()}
    structures = [source.atoms() for key in SOURCES if (source := getattr(study, key))]
    for role in ENGINES:
        if (choice := getattr(study, role)) is not None:
            inputs[role] = LocalEngine.of(choice, study.protocol, [*structures, *solute_atoms(study.solutes, role)])
    return inputs


def solve_study(
    study: Study | FilePath, *, given: Solution | None = None, progress: Callable[[str], Any] | None = None
) -> Solution:
    """Run a study in this process, with no AiiDA profile and no provenance, with the same stages as ``aiida-ilgf run``.

    A study that fails before its Green's function is computed raises `IlgfError`. A study that fails later returns its
    partial results, with a warning and the reason in ``failure``.

    :param study: A study from `load_study`, or the path of its file.
    :param given: The solution of a study of the same interface and engine, whose Green's function is reused.
    :param progress: A function, such as ``print``, that is called with each line of progress.
    """
    with caught_warnings() as texts:
        study = study if isinstance(study, Study) else load_study(study)
        preview_study(study)
        inputs = local_inputs(study)
        if given is not None:
            inputs['given']['green_function'] = SolvedGreen(given.green, given.diagnostics)
        outcome = LocalChain(progress).run('study', inputs)
    outputs: Mapping[str, Any] = outcome.outputs
    if 'green_function' not in outputs:
        outcome.checked()
    solved, failure = outputs['green_function'], str(outcome.failure) if outcome.failure else None
    texts = by_effect([*solved.diagnostics['warnings'], *texts], outputs['core'].error if 'core' in outputs else None)
    for text in filter(None, [*texts, failure]):
        warnings.warn(text, IlgfWarning, stacklevel=2)
    energy = given.interface_energy if given else outputs['bicrystal'].energy
    found = {key: value for key, value in outputs.items() if key not in ('green_function', 'bicrystal')}
    return Solution(solved.green, solved.diagnostics, energy, failure=failure, warnings=tuple(texts), **found)
