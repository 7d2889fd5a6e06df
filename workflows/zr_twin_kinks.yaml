# The kink pair by which the (10-12) twinning disconnection of zirconium glides, and so grows the twin.
crystal: {element: Zr, lattice: hcp, a: 3.22, c: 5.21}
interface: {twin: (1 0 -1 2)}
line: "[1 -2 1 0]"
dislocation: {step: 2d}
regions: [12, 20, 36]
relaxation: {max_force: 0.0005}
kinks:
  method: atomistic
  stresses: [0.2, 0.5]  # GPa
engine:
  lammps: {pair_style: eam/fs, potential: CuZr_mm.eam.fs}
