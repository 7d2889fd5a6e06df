# The defaults of the settings in aiida_ilgf.formats.engine_settings, for each engine and protocol.
# A Green's function needs equilibrium, and LAMMPS is cheap, so that even its fast protocol is tight.
lammps:
  fast: {max_force: 1.0e-6, max_stress: 1.0e-6}
  balanced: {max_force: 1.0e-6, max_stress: 1.0e-7}
  stringent: {max_force: 1.0e-7, max_stress: 1.0e-8}
pw:
  fast:
    kpoints_distance: 0.25
    smearing: cold
    degauss: 0.0275
    conv_thr: 4.0e-10
    displacement_conv_thr: 1.0e-11
    max_force: 0.01
    max_stress: 5.0e-4
    vacuum: 6.0
  balanced:
    kpoints_distance: 0.125
    smearing: cold
    degauss: 0.02
    conv_thr: 1.0e-10
    displacement_conv_thr: 1.0e-12
    max_force: 0.002
    max_stress: 2.0e-4
    vacuum: 10.0
  stringent:
    kpoints_distance: 0.08
    smearing: cold
    degauss: 0.0125
    conv_thr: 2.0e-11
    displacement_conv_thr: 2.0e-13
    max_force: 0.0005
    max_stress: 1.0e-4
    vacuum: 14.0
