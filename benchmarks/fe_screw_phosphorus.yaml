# Phosphorus at the screw dislocation of iron, whose core it rebuilds on the nearest sites.
crystal: {element: Fe, lattice: bcc, a: 2.855}
interface: {plane: (1 -1 0)}
line: "[1 1 1]"
dislocation: {burgers: "1/2 [1 1 1]"}
regions: [4b, 8b, 12b]
relaxation: {max_force: 0.001}
solutes: {elements: [P], radius: 6, periods: 3}
engine:
  lammps: {pair_style: eam/fs, potential: FeP_mm.eam.fs}
