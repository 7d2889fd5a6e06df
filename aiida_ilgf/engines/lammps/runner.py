"""LAMMPS without AiiDA. The results are the same as those of a job."""

from __future__ import annotations

import importlib.util
import os
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_ilgf.engines.lammps import script
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.engines.lammps.potential import Potential
from aiida_ilgf.engines.lammps.style import PairStyle
from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.procedure import Answer, Request, Result, evaluating


class LammpsRunner:
    """Evaluates with LAMMPS's Python module if that is installed, and otherwise runs the script of a job."""

    def __init__(
        self, style: PairStyle, files: Sequence[Path], limits: Mapping[str, Any], executable: Callable[[], str]
    ) -> None:
        self._style, self._files, self._limits, self._executable = style, files, limits, executable

    @cached_property
    def _library(self) -> Answer | None:
        if importlib.util.find_spec('lammps') is None:
            return None
        options = asdict(self._style)
        return evaluating(LammpsCalculator(options.pop('text'), self._files, **options))

    def __call__(self, request: Request) -> list[Result]:
        """Return the results of a request. As in a job, a candidate that fails to relax does not stop the others."""
        structures, results = list(request.structures), list[Result]()
        errors = []
        while rest := structures[len(results) :]:
            found, error = self._until_error(replace(request, structures=rest))
            results += found
            if error is not None:
                errors.append(error)
                if not (request.may_fail or (request.mode and len(errors) < len(structures))):
                    raise error
                results.append(Result.failed(rest[len(found)]))
        pairs = zip(structures, results, strict=True)
        return [Result.failed(atoms) if request.may_fail and not one.is_finite else one for atoms, one in pairs]

    def try_out(self, structures: Sequence[Atoms]) -> None:
        """Refuse a potential with which the program cannot evaluate the first structure alone, or all together."""
        batches = {tuple(script.elements_of(batch)): batch for batch in (structures[:1], structures)}
        for batch in batches.values():
            if (error := self._script(batch, None)[1]) is not None:
                raise InputError(str(error), 'potential')

    def _until_error(self, request: Request) -> tuple[list[Result], IlgfError | None]:
        """Return the results up to the first structure on which LAMMPS stops, and why it did."""
        if request.mode or self._library is None:
            minimization = request.mode and script.Minimization(request.mode, **self._limits)
            return self._script(request.structures, minimization, energies=request.purpose == 'energies')
        results: list[Result] = []
        try:
            for atoms in request.structures:
                results += self._library(replace(request, structures=[atoms]))
        except InputError:
            raise
        except IlgfError as error:
            return results, error
        return results, None

    def _script(
        self, structures: Sequence[Atoms], minimization: script.Minimization | None, *, energies: bool = False
    ) -> tuple[list[Result], IlgfError | None]:
        potential = Potential.read(self._style, self._files)
        potential.check(symbols := script.elements_of(structures))
        elements = potential.types(symbols)
        commands = potential.commands(potential.staged_names, elements)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            potential.stage(folder)
            text = script.write_script(structures, commands, minimization, elements, energies=energies)
            (folder / 'in.lammps').write_text(text)
            command = [self._executable(), '-in', 'in.lammps', '-log', 'none', '-nocite']
            environment = os.environ | {'OMP_NUM_THREADS': '1'}
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=False)
            tables = [folder / script.CELLS_FILE, folder / script.ATOMS_FILE]
            texts = [path.read_text() if path.is_file() else '' for path in tables]
        results = script.read_results(structures, minimization, *texts, energies=energies)
        if len(results) == len(structures):
            return results, None
        return results, IlgfError(f'LAMMPS stopped: {script.explained((done.stdout + done.stderr).decode("latin-1"))}')
