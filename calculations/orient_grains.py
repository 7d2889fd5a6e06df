"""One calculation function, and no engine: turn two grains of Ti into the frame of the (10-12) twin.

verdi run calculations/orient_grains.py
"""

from aiida import orm
from aiida.plugins import CalculationFactory
from ase.build import bulk

orient_grains = CalculationFactory('ilgf.orient_grains')

crystal = orm.StructureData(ase=bulk('Ti', a=2.95, c=4.68))
grains = orient_grains(crystal, orm.Dict({'twin': '(1 0 -1 2)'}), orm.List([1, -2, 1, 0]))['grains']

across, along = grains.get_grains().periods
print(f'GrainsData<{grains.pk}>: periods of {across[0]:.3f} Å along x and {along[1]:.3f} Å along the line')
