"""Look at a job's folder from a workflow, which must survive a lost connection."""

from __future__ import annotations

import shlex
from contextlib import suppress

from aiida import orm

_END = 'ilgf-end'


def output_of(folder: orm.RemoteData, command: str) -> str | None:
    """Return what a shell command prints on a folder's computer, or None if that cannot be reached."""
    # Each SSH library has errors of its own, and the ssh program reports an outage like a command that has failed.
    with suppress(Exception), folder.get_authinfo().get_transport() as transport:
        output, end, _ = transport.exec_command_wait(f'{command}; echo {_END}')[1].rpartition(_END)
        return output if end else None
    return None


def listing(folder: orm.RemoteData, path: str) -> list[str] | None:
    """Return the names in a subfolder: none if it is gone, and None if the computer cannot be reached."""
    # A login shell may print a greeting first.
    output = output_of(folder, f'echo {_END}; ls {shlex.quote(f"{folder.get_remote_path()}/{path}")} 2>/dev/null')
    return None if output is None else output.rpartition(_END)[2].split()
