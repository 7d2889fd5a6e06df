# The disconnections of the (10-12) twin of zirconium and of the Σ5 (310) tilt boundary of copper, ranked by their core
# energies and barriers. The cases are among the first that `aiida-ilgf modes STUDY --campaign FILE` writes for each.
#
#   verdi daemon start 2
#   aiida-ilgf campaign submit workflows/campaign_disconnections.yaml
#   aiida-ilgf campaign export workflows/campaign_disconnections.yaml --out modes.csv --figure modes.png
name: disconnections
max_running: 2
defaults:
  core_energy: {radius: 10}  # one radius for all, so that their core energies can be compared
cases:
  - &zirconium
    name: Zr_twinning
    crystal: {element: Zr}
    interface: {twin: (1 0 -1 2)}
    line: "[1 -2 1 0]"
    regions: [23, 39, 55]
    engine: {lammps: {pair_style: eam/fs, potential: Zr_mm.eam.fs}}
    dislocation: {burgers_xyz: [-0.613, 0, 0], step: 3.798}
    barrier: {}
  - {<<: *zirconium, name: Zr_7_layers, dislocation: {burgers_xyz: [1.665, 0, 0], step: 13.294}}
  - {<<: *zirconium, name: Zr_5_layers, dislocation: {burgers_xyz: [2.278, 0, 0], step: 9.496}}
  - {<<: *zirconium, name: Zr_screw, dislocation: {burgers_xyz: [0, 3.234, 0], step: 0}}
  - &copper
    name: Cu_110_mode
    crystal: {element: Cu}
    interface: {tilt: (3 1 0), thickness: 30, candidates: 4}
    line: "[0 0 1]"
    regions: [14, 27, 40]
    engine: {lammps: {pair_style: eam/alloy, potential: Cu_mishin1.eam.alloy}}
    dislocation: {burgers_xyz: [1.143, 0, 0], step: 1.143}
    barrier: {}
  - {<<: *copper, name: Cu_100_mode, dislocation: {burgers_xyz: [-1.143, 0, 0], step: 1.715}}
  # These three cannot glide, and so have no barrier.
  - {<<: *copper, name: Cu_normal, dislocation: {burgers_xyz: [0, 0, 1.143], step: 0}, barrier: null}
  - {<<: *copper, name: Cu_110_mixed, dislocation: {burgers_xyz: [1.143, 0, -1.143], step: 1.143}, barrier: null}
  - {<<: *copper, name: Cu_100_mixed, dislocation: {burgers_xyz: [-1.143, 0, 1.143], step: 1.715}, barrier: null}
