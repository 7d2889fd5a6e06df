# Twinning disconnections under shear, on the coherent twins of three fcc metals, each along two line directions:
# 6 interfaces x 9 stresses = 54 cores. Thin grains and small regions keep it quick, so raise the protocol
# and the regions for numbers to publish.
#
#   aiida-ilgf campaign status workflows/campaign_fcc_twins.yaml
#   verdi daemon start 2
#   aiida-ilgf campaign submit workflows/campaign_fcc_twins.yaml
name: fcc-twins
max_running: 4
defaults:
  interface: {twin: (1 1 1), thickness: 22}
  dislocation: {step: 1d}
  regions: [8, 15, 28]
  protocol: fast
cases:
  - name: Al
    crystal: {element: Al}
    engine: {lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}}
  - name: Cu
    crystal: {element: Cu}
    engine: {lammps: {pair_style: eam/alloy, potential: Cu_mishin1.eam.alloy}}
  - name: Ag
    crystal: {element: Ag}
    engine: {lammps: {pair_style: eam, potential: Ag_u3.eam}}
cross:
  line: ["[1 -1 0]", "[1 1 -2]"]
  dislocation.stress:  # xx, yy, zz, yz, xz, xy in GPa
    - [0, 0, 0, 0, -0.02, 0]
    - [0, 0, 0, 0, -0.015, 0]
    - [0, 0, 0, 0, -0.01, 0]
    - [0, 0, 0, 0, -0.005, 0]
    - [0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0.005, 0]
    - [0, 0, 0, 0, 0.01, 0]
    - [0, 0, 0, 0, 0.015, 0]
    - [0, 0, 0, 0, 0.02, 0]
