"""The variables that a user may add to pw.x's namelists, and the versions that know them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from aiida_ilgf.errors import InputError

HUBBARD_CARD = (7, 1)
"""The version in which the card HUBBARD took the place of `OLD_HUBBARD`."""
OLD_HUBBARD = frozenset(
    {'lda_plus_u', 'lda_plus_u_kind', 'u_projection_type', 'hubbard_parameters', 'backall', 'lback', 'l1back'}
    | {'hubbard_u', 'hubbard_j', 'hubbard_j0', 'hubbard_v', 'hubbard_u_back'}
)
_MORE = {
    'CONTROL': 'lfcpopt lfcpdyn lecrpa refg vdw_table_name use_spinflip symmetry_with_labels',
    'SYSTEM': 'hubbard_alpha_back hub_pot_fix reserv reserv_back la2f b_field spline_ps ts_vdw mbd_vdw fcp_mu n_proj',
    'ELECTRONS': 'tq_smoothing tbeta_smoothing',
    'IONS': 'tgdiis_step',
    'CELL': 'treinit_gvecs',
}
"""Beyond ASE's table: what pw.x 6.7 or 7.5 reads but the manual of 7.5 leaves out."""
_RESERVED = frozenset(
    {'calculation', 'restart_mode', 'startingpot', 'startingwfc', 'tprnfor', 'tstress', 'scf_must_converge'}
    | {'outdir', 'wfcdir', 'pseudo_dir', 'prefix', 'ibrav', 'nat', 'ntyp', 'celldm', 'cell_dofree', 'press'}
    | {'a', 'b', 'c', 'cosab', 'cosac', 'cosbc'}
)
_SETTINGS = ('ecutwfc', 'ecutrho', 'smearing', 'degauss', 'conv_thr')


@cache
def homes() -> dict[str, str]:
    """Return the namelist of each variable."""
    from ase.io.espresso_namelist.keys import pw_keys

    known = {name: namelist for namelist, more in _MORE.items() for name in (*pw_keys[namelist.lower()], *more.split())}
    return known | dict.fromkeys(OLD_HUBBARD, 'SYSTEM')


def checked(namelists: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return variables by namelist as pw.x spells them, after checking that no value can inject further input."""
    result: dict[str, dict[str, Any]] = {}
    for namelist, variables in namelists.items():
        if namelist.upper() not in _MORE:
            raise InputError(f'{namelist!r} is not a namelist. Use one of {", ".join(_MORE)}.', 'parameters')
        for name, value in variables.items():
            _check_name(name.lower(), namelist.upper())
            result.setdefault(namelist.upper(), {})[name.lower()] = _value(name.lower(), value)
    return result


def _check_name(typed: str, namelist: str) -> None:
    name = re.sub(r'\(\d+(,\d+)*\)\Z', '', typed)
    if name in _SETTINGS:
        raise InputError(f'{name} has its own key. Move it out of parameters.', 'parameters')
    if name in _RESERVED:
        raise InputError(f'The workflow sets {name} itself. Remove it from parameters.', 'parameters')
    if name not in homes():
        near = difflib.get_close_matches(name, homes(), 1)
        place = f', in {homes()[near[0]]}' if near and homes()[near[0]] != namelist else ''
        hint = f'Did you mean {near[0]}{place}?' if near else 'Check its spelling.'
        raise InputError(f'{typed[:80]!r} is not a variable of pw.x. {hint}', 'parameters')
    if homes()[name] != namelist:
        raise InputError(f'{name} belongs in {homes()[name]}, not in {namelist}. Move it there.', 'parameters')


def _value(name: str, value: Any) -> Any:
    if isinstance(value, dict) and all(re.fullmatch(r'\w+', str(kind)) for kind in value):
        return {kind: _scalar(name, item) for kind, item in value.items()}
    if isinstance(value, list | tuple):
        return [_scalar(name, item) for item in value]
    return _scalar(name, value)


def _scalar(name: str, value: Any) -> bool | int | float | str:
    if isinstance(value, str):
        if re.fullmatch(r'[+-]?(\d+\.?\d*|\.\d+)[eEdD][+-]?\d{1,2}', value):  # YAML 1.1 reads 1e-3 as text
            return float(value.lower().replace('d', 'e'))
        if value.lower() in ('.true.', '.false.'):
            return value.lower() == '.true.'
        if re.fullmatch(r'[A-Za-z0-9_.+ -]+', value):
            return value
    elif isinstance(value, int | float) and abs(value) < float('inf'):
        return value
    raise InputError(f'{value!r} is not a value for {name}. Give a number, true, false or a plain word.', 'parameters')


def old_hubbard(stages: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the variables of `OLD_HUBBARD` in the settings of some stages."""
    names = {name.partition('(')[0] for settings in stages for name in settings['parameters'].get('SYSTEM', {})}
    return sorted(names & OLD_HUBBARD)


def check_version(settings: Mapping[str, Any], version: tuple[int, ...]) -> None:
    """Refuse a way of giving U that a version of pw.x does not take, from a stage's settings."""
    text = '.'.join(map(str, version))
    if version >= HUBBARD_CARD and (old := old_hubbard([settings])):
        message = f'pw.x {text} no longer takes {" or ".join(old)}. Give U in eV under engine.pw.hubbard, as in '
        raise InputError(message + 'hubbard: {Fe-3d: 4.0}.', 'parameters')
    if version < HUBBARD_CARD and settings.get('hubbard'):
        message = (
            f'pw.x {text} would ignore the key "hubbard". Use pw.x 7.1 or later, or give lda_plus_u and hubbard_u in '
            'parameters.'
        )
        raise InputError(message, 'hubbard')
