"""An AiiDA profile and codes for a user who has set up neither."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from aiida_ilgf.errors import IlgfError, InputError

if TYPE_CHECKING:
    from aiida import orm
    from aiida.manage import Profile

_PROFILE = 'ilgf'


def ensure_profile(name: str | None = None, echo: Callable[[str], Any] = print) -> Profile:
    """Load the named or the default profile. If AiiDA has none at all, set up one that needs no services."""
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Creating AiiDA configuration folder')  # the notice below says so
        from aiida.common import ConfigurationError
        from aiida.manage import get_manager
        from aiida.manage.configuration import create_profile, get_config, get_profile, load_profile
        from aiida.plugins import BrokerFactory

    if (loaded := get_profile()) is not None and name in (None, loaded.name):
        return loaded
    config = get_config(create=True)
    if config.profile_names:
        if (name or config.default_profile_name) not in config.profile_names:
            cause = f'There is no AiiDA profile {name!r}' if name else 'AiiDA has no default profile'
            raise InputError(f'{cause}. Choose one of {", ".join(config.profile_names)} with -p.', 'profile')
        profile = load_profile(name, allow_switch=True)
        try:
            get_manager().get_profile_storage()
        except ConfigurationError as error:
            raise IlgfError(f'The storage of the AiiDA profile {profile.name} cannot be opened. {error}') from None
        return profile

    profile = create_profile(
        config,
        name=name or _PROFILE,
        email='aiida@localhost',
        storage_backend='core.sqlite_dos',
        storage_config={},
        broker_backend='core.zeromq',
        broker_config=BrokerFactory('core.zeromq').get_default_config(),
    )
    config.set_option('runner.poll.interval', 1, scope=profile.name)
    config.set_default_profile(profile.name, overwrite=True)
    config.store()
    load_profile(profile.name, allow_switch=True)
    from aiida_ilgf.workflows.engines.codes import local_computer

    local_computer()
    echo(f"Created the AiiDA profile '{profile.name}' (SQLite, ZeroMQ broker, localhost) in {config.dirpath}.")
    return profile


def daemon_problem() -> str | None:
    """Say why the daemon cannot work for this profile, if it cannot."""
    from aiida.engine.daemon.client import DaemonException, get_daemon_client
    from aiida.manage import get_manager

    profile = get_manager().get_profile()
    assert profile is not None
    if not profile.process_control_backend:
        return (
            f'The profile {profile.name} has no broker, and so no daemon. Use aiida-ilgf run, or add one with: '
            f'verdi -p {profile.name} profile configure-broker core.zeromq'
        )
    with contextlib.suppress(DaemonException):
        # The first looks at a file, which a crash can leave behind. The second waits long for a stopped daemon.
        if (client := get_daemon_client()).is_daemon_running and client.get_numprocesses(timeout=30):
            return None
    return f'The AiiDA daemon is not running. Start it with: verdi -p {profile.name} daemon start'


def find_code(engine: str, label: str | None = None) -> orm.AbstractCode:
    """Return the AiiDA code of an engine.

    :param engine: Its name: lammps, pw, ase, or that of an engine from another package.
    :param label: The label of a code. By default, one is made for the engine's program on this machine.
    """
    from aiida_ilgf.workflows.engines import codes

    return codes.local_code(engine) if label is None else codes.labeled_code(engine, label)
