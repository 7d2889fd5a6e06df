"""A workflow that kills its own daemon worker at the worst moments, which no one outside could hit every time."""

import os
import signal
from pathlib import Path
from unittest.mock import patch

from aiida_ilgf.relaxation import machine
from aiida_ilgf.workflows.core import CoreWorkChain

MOMENTS = ('before_the_task_is_sent', 'before_the_checkpoint', 'within_a_calculation')


class MortalWorkChain(CoreWorkChain):
    """Dies once at each moment. Its description is the folder in which it keeps count."""

    def _dying(self, moment, function):
        def call(*args, **kwargs):
            if not (mark := Path(self.node.description) / moment).exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args, **kwargs)

        return call

    def submit(self, *args, **kwargs):
        controller = self.runner.controller
        with patch.object(controller, 'continue_process', self._dying(MOMENTS[0], controller.continue_process)):
            return super().submit(*args, **kwargs)

    def _update_process_status(self):
        self._dying(MOMENTS[1], super()._update_process_status)()

    def _compute(self, function, **inputs):
        with patch.object(machine, 'advance', self._dying(MOMENTS[2], machine.advance)):
            return super()._compute(function, **inputs)
