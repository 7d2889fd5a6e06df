# The Peierls barrier of the two-layer disconnection of the (10-11) twin in magnesium with pw.x, in 130 atoms.
#
# The k-points of the interface are coarser than `aiida-ilgf converge` asks for.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.08}
interface: {twin: (1 0 -1 1), thickness: 22, candidates: 1, shake: 0}
line: "[1 -2 1 0]"
dislocation: {step: 2d}
regions: [6, 11.5, 17]
protocol: fast
force_constants: {bulk_size: 9, interface_size: 7, amplitude: 0.02, elastic: constrain}
relaxation: {max_force: 0.005, max_recenterings: 0}
barrier: {images: 5, energy_tolerance: 0.0002}
engine:
  pw:
    pseudos: {Mg: Mg.pz-n-vbc.UPF}  # LDA and norm-conserving; Debian's quantum-espresso-data has it
    ecutwfc: 10
    kpoints_distance: 0.2
    degauss: 0.06
    conv_thr: 1e-8
    displacement_conv_thr: 1e-10
    parameters: {ELECTRONS: {mixing_beta: 0.7}}
    interface: {kpoints_distance: 0.4}
    core: {kpoints_distance: 0.4, conv_thr: 1e-8, vacuum: 5}
  max_running: 1
