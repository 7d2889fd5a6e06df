# The twinning disconnection of the (10-12) twin in magnesium: a step of two planes, whose glide grows the twin.
crystal: {element: Mg, lattice: hcp, a: 3.19, c: 5.18}
interface: {twin: (1 0 -1 2)}
line: "[1 -2 1 0]"
dislocation: {step: 2d}  # a step alone takes its shortest Burgers vector, here 0.47 Å along x
regions: [20, 32, 44]  # in Å, since b is short and the core is wide
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/fs, potential: Mg_mm.eam.fs}
