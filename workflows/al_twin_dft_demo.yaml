# A screw dislocation at the Σ3 (111) twin of aluminum, with forces from pw.x at every stage.
#
# This shows the chain, and is NOT converged physics: the cutoff, k-points, supercells, grains and regions are all far
# too small, so that it ends within half an hour on one core. Regions this small also hold the screw's two partials
# together. For numbers to publish, start from al_twin_dft.yaml.
crystal: {element: Al, lattice: fcc, a: 4.0}
interface: {twin: (1 1 1), thickness: 9, shake: 0}  # four planes a grain; this twin is known to keep its mirror
line: "[1 -1 0]"
dislocation:
  burgers: 1/2 [1 -1 0]
  center: [1.2, 1.1]
regions: [3.5, 6, 10]
protocol: fast
force_constants: {bulk_size: 7.5, interface_size: 7, amplitude: 0.03, elastic: constrain}
relaxation: {max_force: 0.02, max_recenterings: 0}
engine:
  pw:
    pseudos: {Al: Al.pz-vbc.UPF}  # Debian's quantum-espresso-data has it
    ecutwfc: 9
    degauss: 0.07
    kpoints_distance: 0.26
    vacuum: 5
    core: {kpoints_distance: 0.4}
    conv_thr: 1e-8
    displacement_conv_thr: 1e-10
  max_running: 1
