# An edge dislocation in the Σ5 (310) tilt boundary of copper. Its Burgers vector is normal to the boundary, so
# that a plane of atoms ends at the core.
crystal: {element: Cu, lattice: fcc, a: 3.615}
interface: {tilt: (3 1 0), thickness: 30, candidates: 4}
line: "[0 0 1]"
dislocation:
  burgers_xyz: [0, 0, 1.14]  # in Å; the nearest vector that the boundary allows is taken
  center: [1.5, 0]
regions: [12, 23, 34]
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/alloy, potential: Cu_mishin1.eam.alloy}
