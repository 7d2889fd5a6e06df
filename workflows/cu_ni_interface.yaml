# A misfit dislocation in the coherent (001) interface of copper and nickel. It is a Lomer edge dislocation, which
# cannot glide, so the coherency stress of the two strained crystals does not drive it away.
crystal: {element: Cu, lattice: fcc, a: 3.615}
upper_crystal: {element: Ni, lattice: fcc, a: 3.52}
interface: {plane: (0 0 1), candidates: 2}
line: "[1 -1 0]"
dislocation:
  burgers: 1/2 [1 1 0]  # its extra half-plane lies in the nickel, which relieves the misfit
  center: [0, -1.8]
regions: [12, 28, 37]
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/alloy, potential: CuNi.eam.alloy}
