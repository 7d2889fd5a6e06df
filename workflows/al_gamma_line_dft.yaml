# The gamma line of aluminum from the perfect crystal to its intrinsic stacking fault, with pw.x. The slab has only six
# planes and the k-points are few, so that it takes minutes. Raise the depth and converge the k-points for physics.
crystal: {element: Al, lattice: fcc, a: 3.94, relax: false}
interface: {plane: (1 1 1)}
line: "[1 -1 0]"
gamma_surface: {along: "1/6 [1 1 -2]", spacing: 0.42, depth: 7, energy_tolerance: 1}
protocol: fast
force_constants: {bulk_size: 5.5, amplitude: 0.03, elastic: skip}
engine:
  pw:
    pseudos: {Al: Al.pz-vbc.UPF}  # LDA and norm-conserving; Debian's quantum-espresso-data has it
    ecutwfc: 12
    kpoints_distance: 0.22
    degauss: 0.06
    bulk: {kpoints_distance: 0.45}  # here the force constants only guide the relaxation
  max_running: 1
