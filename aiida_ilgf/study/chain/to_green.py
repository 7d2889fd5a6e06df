"""The stages from a crystal to the Green's function of its interface."""

from __future__ import annotations

from itertools import count
from typing import Any

from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect, is_strained
from aiida_ilgf.lattice.harmonic import collective
from aiida_ilgf.lattice.harmonic.displacements import interface_supercell
from aiida_ilgf.lattice.identify.given import is_slab
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Request, Stage
from aiida_ilgf.study.chain import steps
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Batch, Call, Inputs, Iterate, Note, Orders, Publish, some, substage
from aiida_ilgf.study.chain.values import LocatedInterface, MeasuredConstants
from aiida_ilgf.study.protocols import protocol_settings
from aiida_ilgf.study.settings import ForceConstantSettings, GreenSettings

CONSTANTS = {'crystal': 'lower_constants', 'upper_crystal': 'upper_constants', 'structure': 'interface_constants'}
"""For each structure, the port of the force constants that can stand in for it."""
_SIDES = {'lower': 'crystal', 'upper': 'upper_crystal'}


def crystal(inputs: Inputs) -> Orders[None]:
    """Relax a crystal to zero stress, and keep its orientation, kinds and symmetry."""
    batch = yield Call(steps.batch_of, structure=inputs['crystal'])
    relaxed = yield Batch('relax', Request(batch, 'bulk', mode='cell'))
    restored = yield Call(steps.restore_crystal, start=inputs['crystal'], relaxed=relaxed['structures'])
    yield Publish({'crystal': restored})


def interface(inputs: Inputs) -> Orders[None]:
    """Build an interface, read a given one, or move one off its saddle point, and then relax it."""
    description = {'interface': Interface.model_validate({}), **some(inputs, *_SIDES.values(), 'interface', 'line')}
    if 'structure' in inputs:
        found = yield from _given_interface(inputs, description)
    elif inputs.get('unstable'):
        found = yield from _lowest(inputs, (yield Call(steps.follow_mode, **inputs['unstable'])))
    elif 'bicrystal' in (oriented := (yield Call(steps.orient_grains, **description))):
        found = oriented['bicrystal']
    else:
        parts = {'grains': oriented['grains'], 'interface': description['interface']}
        if 'strained' in oriented:
            fitted = yield Batch('epitaxy', Request(oriented['strained'], 'bulk', mode='normal'))
            parts |= {'relaxed': fitted['structures'], 'results': fitted['results']}
        found = yield from _lowest(inputs, (yield Call(steps.build_candidates, **parts)))
    yield Publish({'bicrystal': found})


def _given_interface(inputs: Inputs, description: Inputs) -> Orders[LocatedInterface]:
    found = yield Call(steps.locate_interface, structure=inputs['structure'], **description)
    if not inputs.get('engine'):
        return found
    relaxed = yield _relaxation(inputs, (yield Call(steps.cell_of, bicrystal=found)), is_slab(found.cell))
    structure = yield Call(steps.turn_back, bicrystal=found, relaxed=relaxed['structures'])
    return (yield Call(steps.locate_interface, structure=structure, **description))


def _relaxation(inputs: Inputs, cells: Any, slab: bool = False) -> Batch | Iterate:
    """Return the order that relaxes cells: by our minimizer if it has force constants, or else by the engine."""
    if not (crystals := inputs.get('preconditioner')):
        return Batch('relax', Request(cells, 'interface', mode='atoms' if slab else 'normal'))
    return Iterate(
        'steps', steps.relax_interface, cells=cells, slab=slab, **inputs['engine'].program.limits(), **crystals
    )


def _lowest(inputs: Inputs, candidates: Inputs) -> Orders[LocatedInterface]:
    relaxed = yield _relaxation(inputs, candidates['cells'])
    bulk = yield Batch('bulk', Request(candidates['references'], 'interface', 'stress'))
    found = yield Call(
        steps.select_interface,
        grains=candidates['grains'],
        cells=relaxed['structures'],
        results=relaxed['results'],
        references=bulk['results'],
    )
    yield Note(f'The interface energy is {found.energy:z.1f} mJ/m².')
    return found


def constant_settings(inputs: Inputs) -> ForceConstantSettings:
    """Return the settings of the force constants, with the balanced protocol's where none are given."""
    settings = inputs.get('force_constants') or ForceConstantSettings()
    defaults = protocol_settings('balanced', inputs['engine'].program)['force_constants']
    return settings.model_copy(update={key: size for key, size in defaults.items() if getattr(settings, key) is None})


def with_line_size(inputs: Inputs) -> Inputs:
    """Return the inputs of a whole study, with the length along the line over which its force constants are measured.

    A study that needs no length, or asks for none, shares its Green's function with the study of a straight defect.
    """
    settings = inputs.get('force_constants') or ForceConstantSettings()
    if settings.line_size is None and _needs_waves(inputs):
        size = constant_settings(inputs).interface_size
    elif settings.line_size == 0:
        size = None
    else:
        return inputs
    return {**inputs, 'force_constants': settings.model_copy(update={'line_size': size})}


def _needs_waves(inputs: Inputs) -> bool:
    """Tell whether a study has forces that vary along the line, at an interface that a cheap engine measures."""
    given, interface = inputs.get('given', {}), inputs.get('interface') or Interface()
    if not inputs.get('engine') or inputs['engine'].program.is_dft or 'interface_constants' in given:
        return False
    is_named = any((interface.twin, interface.tilt, interface.twist, interface.fault, interface.lower))
    has_interface = is_named or {'structure', 'upper_crystal', 'upper_constants', 'bicrystal'} & {*inputs, *given}
    is_long = any(part.periods != 1 for part in some(inputs, 'dislocation', 'solutes').values())
    return bool(has_interface) and (is_long or bool(some(inputs, 'kinks')))


def force_constants(inputs: Inputs) -> Orders[None]:
    """Displace the atoms of a crystal or of a relaxed interface. A crystal is also strained."""
    structure, settings = inputs['structure'], constant_settings(inputs)
    stage: Stage = 'interface' if isinstance(structure, LocatedInterface) else 'bulk'
    plan = {'structure': structure, 'size': getattr(settings, f'{stage}_size'), 'amplitude': settings.amplitude}
    if stage == 'interface' and settings.line_size:
        plan['line_size'] = settings.line_size
    if stage == 'interface' and settings.displacements == 'collective':
        crystals = {side: inputs.get(f'{side}_constants') for side in _SIDES}
        yield Publish({'constants': (yield Iterate('collective', steps.fit_collective, **plan, **crystals))})
        return
    batch = yield Call(steps.displace, **plan)
    yield Note(f'Evaluating the displaced supercells of the {stage} ({len(batch) - 1} in all).')
    plan['results'] = (yield Batch('displacements', Request(batch, stage, 'displacements')))['results']
    if stage == 'bulk' and settings.elastic != 'skip':
        plan['strained'] = yield from _stresses('strains', structure)
    yield Publish({'constants': (yield Call(steps.collect_force_constants, **plan))})


def _stresses(label: str, structure: Any) -> Orders[Any]:
    cells = yield Call(steps.strain, structure=structure)
    return (yield Batch(label, Request(cells, 'bulk', 'stress')))['results']


def green(inputs: Inputs) -> Orders[None]:
    """Relax the crystals and the interface, compute and join their force constants, and solve.

    Any stage's result may be ``given``. The stages go one by one, so that the cap on running jobs holds.
    """
    given, engine = inputs.get('given', {}), inputs.get('engine')
    structures, constants = some(inputs, *CONSTANTS), {}
    early: Inputs = {}
    for name, port in CONSTANTS.items():
        if port in given:
            constants[port.removesuffix('_constants')] = given[port]
            structures[name] = yield Call(steps.structure_of, constants=given[port])
    if (found := given.get('bicrystal')) is None:
        kept = {*inputs.get('keep', ()), *(name for name, port in CONSTANTS.items() if port in given)}
        for name in _SIDES.values():
            if name in structures and name not in kept:
                relaxed = yield from substage(name, 'crystal', crystal=structures[name], engine=engine)
                structures[name] = relaxed.checked()['crystal']
        relaxes = 'structure' not in structures or 'structure' not in kept
        parts = some(inputs, 'interface', 'line', *['engine'] * relaxes)
        if relaxes and engine and engine.program.is_dft:
            parts['preconditioner'] = early = yield from _crystal_constants(inputs, structures, constants)
        found = (yield from substage('interface', 'interface', **structures, **parts)).checked()['bicrystal']
        # A grain that has not been strained to fit is the crystal itself.
        unstrained = [side for side, flag in zip(_SIDES, is_strained(found.bicrystal.grains), strict=True) if not flag]
        constants = some(early, *unstrained) | constants
    for turn in count():
        for part in missing_constants(inputs, found.bicrystal.grains, constants):
            label = f'{part}_constants' + f'_{turn}' * (turn > 0 or part in early)
            crystal = structures.get(_SIDES.get(part, ''))
            constants[part] = yield from _constants(label, part, inputs, found, crystal, constants)
        settings = inputs.get('force_constants')
        joined = yield Call(steps.join_force_constants, bicrystal=found, settings=settings, **constants)
        fixed = _given_parts(given, constants, is_followed=turn > 0) or None
        outputs = yield Call(steps.solve_green_function, constants=joined, settings=inputs.get('green'), given=fixed)
        mode = outputs.get('unstable_mode')
        may_follow = engine and turn < (inputs.get('green') or GreenSettings()).follow_unstable
        if mode is None or not may_follow or mode.in_bulk or is_slab(found.cell):
            break
        yield Note(f'{mode.message.partition(" It sits")[0]} Displacing the atoms along this mode.')
        del constants['interface']
        unstable = {'bicrystal': found, 'mode': mode}
        parts = {
            'unstable': unstable,
            'engine': engine,
            'preconditioner': dict(constants) if inputs['engine'].program.is_dft else None,
        }
        pushed = yield from substage(f'interface_{turn + 1}', 'interface', **parts)
        found = pushed.checked()['bicrystal']
    yield Publish({'bicrystal': found, **outputs})
    if mode is not None:
        raise StageError(Exit.ERROR_UNSTABLE_CRYSTAL if mode.in_bulk else Exit.ERROR_UNSTABLE_INTERFACE, mode.message)


def _crystal_constants(inputs: Inputs, structures: Inputs, known: Inputs) -> Orders[Inputs]:
    """Return the force constants of the crystals before any strain, by their sides. They guide a relaxation."""
    found = dict(known)
    for side, name in _SIDES.items():
        if name in structures and side not in known:
            found[side] = yield from _measured(f'{side}_constants', inputs, structures[name])
    return some(found, *_SIDES)


def _given_parts(given: Inputs, constants: Inputs, *, is_followed: bool) -> list[str]:
    """Return the parts that keep given force constants. Without its own, the upper crystal has those of the lower."""
    sources = {'lower': 'lower', 'upper': 'upper' if 'upper' in constants else 'lower'}
    sources |= {} if is_followed else {'interface': 'interface'}
    return [part for part, source in sources.items() if f'{source}_constants' in given]


def _constants(
    label: str, part: str, inputs: Inputs, found: LocatedInterface, structure: Any, known: Inputs
) -> Orders[MeasuredConstants]:
    """Compute the force constants of one part, or the stress-strain constants that ``known`` ones lack."""
    if part in known:
        strained = yield from _stresses(label, structure)
        return (yield Call(steps.add_stress_strain, constants=known[part], strained=strained))
    if part == 'interface':
        return (yield from _measured(label, inputs, found, known))
    if (
        structure is None
        or is_strained(found.bicrystal.grains)[part == 'upper']
        or 'bicrystal' in inputs.get('given', {})
    ):
        structure = yield Call(steps.grain_of, bicrystal=found, side=part)
    return (yield from _measured(label, inputs, structure))


def _measured(label: str, inputs: Inputs, structure: Any, crystals: Inputs | None = None) -> Orders[MeasuredConstants]:
    """Compute the force constants of a crystal or, given those of its ``crystals``, of an interface."""
    settings, parts = constant_settings(inputs), some(inputs, 'engine')
    # Each gets only the settings that concern it, so that a change to the others does not keep it from reuse.
    own: dict[str, Any] = {'amplitude': settings.amplitude}
    if crystals is None:
        own |= {'bulk_size': settings.bulk_size, 'elastic': 'skip' if settings.elastic == 'skip' else None}
    else:
        cell, own['interface_size'] = structure.cell, settings.interface_size
        across, along, _ = interface_supercell(cell, settings.interface_size or 0, settings.line_size).diagonal()
        atoms, own['line_size'] = len(cell) * across * along, settings.line_size if along > 1 else None
        by_default = inputs['engine'].program.is_dft and atoms <= collective.MAX_ATOMS and not is_slab(cell)
        if settings.displacements == 'collective' or (settings.displacements is None and by_default):
            own['displacements'] = 'collective'
            parts |= {f'{side}_constants': constants for side, constants in crystals.items()}
    parts |= {'structure': structure, 'force_constants': ForceConstantSettings(**own)}
    return (yield from substage(label, 'force_constants', **parts)).checked()['constants']


def missing_constants(inputs: Inputs, grains: Grains, constants: Inputs) -> list[str]:
    """Return which of lower, upper and interface lack force constants, or the stress-strain constants asked for."""
    given = inputs.get('given', {})
    system = given['bicrystal'].system if 'bicrystal' in given else {}
    two = 'upper_crystal' in inputs or 'upper_constants' in given
    two |= system.get('interface') == 'two-phase' or '/' in system.get('formula', '')
    # One crystal serves both sides, unless a strain has made them differ and an engine can compute the difference.
    two |= any(is_strained(grains)) and 'lower_constants' not in given
    strains = (inputs.get('force_constants') or ForceConstantSettings()).elastic in ('check', 'constrain')
    sides = list(_SIDES)[: 1 + two]
    missing = [side for side in sides if side not in constants or (strains and constants[side].stress_strain is None)]
    # Grains that match can still have something between them.
    perfect = is_perfect(grains) and 'structure' not in inputs and system.get('interface') != 'given'
    return missing + ['interface'] * (not perfect and 'interface' not in constants)
