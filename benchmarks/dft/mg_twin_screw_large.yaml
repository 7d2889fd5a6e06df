# workflows/mg_twin_screw_dft.yaml in twice as many atoms, as the reference for its stated error.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.08}
interface: {twin: (1 0 -1 2), thickness: 24, candidates: 1, shake: 0}
line: "[1 -2 1 0]"
dislocation: {burgers: "1/3 [1 -2 1 0]"}
regions: [7.3, 15.5, 23.6]
protocol: fast
force_constants: {bulk_size: 9, interface_size: 7, amplitude: 0.02, elastic: constrain}
relaxation: {max_force: 0.003, max_recenterings: 0, estimate_error: false}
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
