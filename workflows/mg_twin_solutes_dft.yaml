# Aluminum at the core of mg_twin_screw_dft.yaml, whose results are reused if that study has run.
#
# With one period, each solute is a column of atoms 3.1 Å apart. Dilute solutes need three periods, and about ten times
# the processor time.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.08}
interface: {twin: (1 0 -1 2), thickness: 24, candidates: 1, shake: 0}
line: "[1 -2 1 0]"
dislocation: {burgers: "1/3 [1 -2 1 0]"}
regions: [6, 11.5, 17]
protocol: fast
force_constants: {bulk_size: 9, interface_size: 7, amplitude: 0.02, elastic: constrain}
relaxation: {max_force: 0.005, max_recenterings: 0}
solutes: {elements: [Al], radius: 3.5, periods: 1, hold_core: true, energy_tolerance: 0.002}
engine:
  pw:
    pseudos: {Mg: Mg.pz-n-vbc.UPF, Al: Al.pz-vbc.UPF}  # Debian's quantum-espresso-data has both
    ecutwfc: 10
    kpoints_distance: 0.2
    degauss: 0.06
    conv_thr: 1e-8
    displacement_conv_thr: 1e-10
    parameters: {ELECTRONS: {mixing_beta: 0.7}}
    interface: {kpoints_distance: 0.4}
    core: {kpoints_distance: 0.4, conv_thr: 1e-8, vacuum: 5}
  max_running: 1
