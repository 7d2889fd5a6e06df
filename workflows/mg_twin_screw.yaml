# A screw dislocation at the (10-12) twin boundary of magnesium.
crystal: {element: Mg, lattice: hcp, a: 3.19, c: 5.18}
interface: {twin: (1 0 -1 2)}
line: "[1 -2 1 0]"
dislocation:
  burgers: 1/3 [1 -2 1 0]
  center: [2.5, 0.7]
regions: [5b, 9b, 13b]
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/fs, potential: Mg_mm.eam.fs}
