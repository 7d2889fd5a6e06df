# A screw dislocation glides on a prismatic plane of titanium into the (10-12) twin boundary.
crystal: {element: Ti, lattice: hcp, a: 2.95, c: 4.68}
interface: {twin: (1 0 -1 2)}
line: "[1 -2 1 0]"
dislocation: {burgers: "1/3 [1 -2 1 0]"}
regions: [16, 25, 37]
relaxation: {max_force: 0.002}
slip_transfer: {glide_plane: (1 0 -1 0), distance: 14, max_stress: 2}
engine:
  lammps: {pair_style: meam/spline, potential: Ti.meam.spline}
