# A screw dislocation in perfect aluminum, started as two Shockley partials with a stacking fault between them.
crystal: {element: Al, lattice: fcc, a: 4.05}
interface: {plane: (1 1 1)}  # a plane alone only turns the crystal: z = 0 is the glide plane
line: "[1 -1 0]"
dislocation:
  partials:
    - {burgers: "1/6 [2 -1 -1]", center: [-4, 1.1]}
    - {burgers: "1/6 [1 -2 1]", center: [4, 1.1]}
regions: [5b, 9b, 14b]
relaxation: {max_force: 0.001}
engine:
  lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}
