# A screw dislocation at the (10-12) twin boundary of titanium.
#
#   aiida-ilgf check study.yaml          validates this file; --out geometry.png draws it
#   aiida-ilgf run study.yaml --out out  runs it
#
# y is along the line, z is normal to the interface, and z = 0 is in it. Lengths are in Å unless they carry a unit.
# Paths are relative to this file. A line that starts with "# " and a key is an alternative or an option.

# name: ti-twin-screw

crystal: {element: Ti, lattice: hcp, a: 2.95, c: 4.68}  # a first guess: the engine relaxes it
# crystal: {formula: NaCl, lattice: rocksalt, a: 5.64}
# crystal: {file: crystal.cif, tolerance: 0.01}  # or a POSCAR, or extended XYZ
# crystal: {phonopy: phonopy_params.yaml}  # with the force constants that you already have

interface: {twin: (1 0 -1 2)}  # leave it out for a perfect crystal
# interface: {tilt: (1 0 -1 3)}
# interface: {fault: (0 0 0 1), shift: "1/3 [1 0 -1 0]"}
# bicrystal: {file: boundary.extxyz}  # an interface that you already have

line: "[1 -2 1 0]"

dislocation:  # leave it out to stop at the Green's function
  burgers: 1/3 [1 -2 1 0]
  center: [2.5, 0.7]  # x and z
  # stress: [0, 0, 0, 0.1, 0, 0]  # GPa: xx, yy, zz, yz, xz, xy

regions: [4b, 8b, 12b]  # outer radii, in Å or in Burgers vectors; or auto, with accuracy: 0.002

# periods: 2  # a longer period along the line, so that the core can reconstruct
# starts: [[2.5, 0.7], [0, -1.5]]  # relax from several centers, and rank the cores
# starts: {count: 8, radius: 3, seed: 0}

# barrier: {to: next, images: 9, peierls_stress: true}
# kinks: {method: atomistic, stresses: [0.1, 0.2]}  # GPa
# slip_transfer: {glide_plane: (1 0 -1 0), distance: 25, max_stress: 1}  # in place of center
# solutes: {elements: [vacancy], radius: 5}
# protocol: balanced  # or fast, or stringent; it sets whatever the next three keys leave out
# force_constants: {bulk_size: 12, amplitude: 0.01, elastic: check}
# green: {method: exact, tolerance: 1e-8}
relaxation: {max_force: 0.001}  # eV/Å, the largest component in regions 1 and 2

engine:
  lammps: {pair_style: meam/spline, potential: Ti.meam.spline}  # a path, or a file that LAMMPS ships
# engine: {pw: {kpoints_distance: 0.15}, code: pw@cluster, options: {resources: {num_machines: 2}}, max_running: 20}

# engine: {ase: {calculator: "my_package:MyCalculator", parameters: {}}}  # any ASE calculator
# surrogate: {lammps: {pair_style: meam/spline, potential: Ti.meam.spline}}  # saves force calls of an expensive engine
# clean_workdir: true
