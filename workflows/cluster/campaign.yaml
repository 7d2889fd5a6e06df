# The campaign of run_local_cluster.sh. It tries out a cluster, and its settings are far too coarse for physics.
name: cluster-trial
max_running: 2
defaults:
  crystal: {element: Al, a: 4.0}
  line: "[1 -1 0]"
  protocol: fast
cases:
  - name: dft-green
    interface: {plane: (1 1 1)}
    force_constants: {bulk_size: 7.5, amplitude: 0.03, elastic: skip}
    engine:
      code: pw@cluster
      pw:
        pseudos: {Al: Al.pz-vbc.UPF}
        ecutwfc: 10
        degauss: 0.06
        kpoints_distance: 0.33
        conv_thr: 1e-8
        displacement_conv_thr: 1e-10
      options:
        queue_name: trial
        max_wallclock_seconds: 1800
        bulk: {resources: {num_machines: 1, num_mpiprocs_per_machine: 2}, npool: 2}
  - name: eam-core
    interface: {twin: (1 1 1), thickness: 22}
    dislocation: {step: 1d}
    regions: [8, 15, 28]
    engine:
      code: lmp@cluster
      lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}
      options:
        queue_name: trial
        bulk: {max_wallclock_seconds: 300}
        interface: {max_wallclock_seconds: 600}
        core: {max_wallclock_seconds: 900}
