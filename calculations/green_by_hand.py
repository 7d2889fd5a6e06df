"""The Green's function of perfect Al from single calculation functions and one LAMMPS job.

verdi run calculations/green_by_hand.py
"""

from aiida import orm
from aiida.engine import run
from aiida.plugins import CalculationFactory
from ase.build import bulk

from aiida_ilgf.cli.profile import find_code
from aiida_ilgf.green import describe
from aiida_ilgf.workflows.engines import engine_inputs, engine_of

displace = CalculationFactory('ilgf.displace')
collect_force_constants = CalculationFactory('ilgf.collect_force_constants')
orient_grains = CalculationFactory('ilgf.orient_grains')
join_force_constants = CalculationFactory('ilgf.join_force_constants')
solve_green_function = CalculationFactory('ilgf.solve_green_function')

atoms = bulk('Al', a=4.04527)  # free of stress with this potential
potential = {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}
engine = engine_of(engine_inputs(find_code('lammps'), [atoms], 'fast', potential))

crystal = orm.StructureData(ase=atoms)
plan = {'structure': crystal, 'size': orm.Float(16), 'amplitude': orm.Float(0.01)}
forces = run(engine.evaluate(displace(**plan), stage='bulk', purpose='displacements'))['results']
constants = collect_force_constants(results=forces, **plan)

bicrystal = orient_grains(crystal, orm.Dict({'plane': '(1 1 1)'}), orm.List([1, -1, 0]))['bicrystal']
joined = join_force_constants(bicrystal, constants)
green = solve_green_function(joined, orm.Dict({'tolerance': 1e-4, 'reach': 30}))['green_function']

print(f'GreenFunctionData<{green.pk}>')
for label, text in describe(green.diagnostics):
    print(f'{label}: {text}')
