# The twinning disconnection of the coherent twin in aluminum: a Shockley partial with a step of one plane.
crystal: {element: Al, lattice: fcc, a: 4.05}
interface: {twin: (1 1 1)}
line: "[1 -1 0]"
dislocation: {step: 1d}
regions: [12, 24, 37]
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}
