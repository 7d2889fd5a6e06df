# What a screw dislocation does at a twin in four metals. The table has the outcome and the critical stress of each.
#
#   verdi daemon start 2
#   aiida-ilgf campaign submit workflows/campaign_slip_transfer.yaml
name: slip-transfer
max_running: 2
defaults:
  interface: {twin: (1 1 1), thickness: 25}
  line: "[1 -1 0]"
  dislocation: {burgers: "1/2 [1 -1 0]"}
  regions: [14, 21, 33]
  relaxation: {max_force: 0.002}
  protocol: fast
  slip_transfer: {glide_plane: (1 1 -1), distance: 16, max_stress: 1.5}
cases:
  - name: Al
    crystal: {element: Al}
    engine: {lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}}
  - name: Cu
    crystal: {element: Cu}
    engine: {lammps: {pair_style: eam/alloy, potential: Cu_mishin1.eam.alloy}}
  - name: Ni
    crystal: {element: Ni}
    engine: {lammps: {pair_style: eam/alloy, potential: NiAlH_jea.eam.alloy}}
  - name: Mg
    crystal: {element: Mg}
    interface: {twin: (1 0 -1 2), thickness: 40}
    line: "[1 -2 1 0]"
    dislocation: {burgers: "1/3 [1 -2 1 0]"}
    slip_transfer: {glide_plane: (0 0 0 1), distance: 16, max_stress: 1.5}
    engine: {lammps: {pair_style: eam/fs, potential: Mg_mm.eam.fs}}
