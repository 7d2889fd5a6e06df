"""An engine from outside the package: all that it takes is this class and an entry point."""

import os
import time
from pathlib import Path

from ase.calculators.morse import MorsePotential

from aiida_ilgf.engines.contract import Program


class Watched(MorsePotential):
    """Writes a line for each evaluation to the file ``calls`` in a folder, and obeys files in it."""

    def calculate(self, atoms, *args, **kwargs):
        if folder := self.parameters.get('folder'):
            with open(Path(folder, 'calls'), 'a+') as file:
                print(os.getcwd(), file=file, flush=True)
                file.seek(0)
                number = len(file.readlines())
            while Path(folder, 'hold_core').exists() and not atoms.pbc.all():
                time.sleep(0.1)
            if Path(folder, f'crash_{number}').exists():
                os._exit(1)
        super().calculate(atoms, *args, **kwargs)
        if folder and Path(folder, 'nan').exists() and number > 1:
            self.results['forces'] *= float('nan')


class Toy(Program):
    """A Morse potential for an fcc metal like aluminum."""

    depth: float = 0.3
    """The depth of a bond in eV."""
    dear: bool = False
    """Whether to be treated as DFT is."""
    folder: str | None = None
    """Where the tests watch it."""
    max_force: float | None = None
    """The largest force in eV/Å that a relaxation leaves."""
    max_stress: float | None = None
    """The largest stress in eV/Å³ that it leaves."""

    @property
    def is_dft(self):
        return self.dear

    def ase_calculator(self):
        return Watched(epsilon=self.depth, r0=2.9, rho0=4.5, rcut1=1.25, rcut2=1.6, folder=self.folder)
