# The core energy of the 1/2 [1 -1 0] dislocation of aluminum against its character, and its line tension. The lines go
# around the glide plane in steps of 30°.
#
#   verdi daemon start 2
#   aiida-ilgf campaign submit workflows/campaign_line_tension.yaml
#   aiida-ilgf campaign export workflows/campaign_line_tension.yaml --out tension.csv --figure tension.png
name: line-tension
max_running: 2
defaults:
  crystal: {element: Al}
  interface: {plane: (1 1 1)}
  dislocation: {burgers: "1/2 [1 -1 0]"}
  regions: [4b, 8b, 12b]
  engine: {lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}}
cross:
  line: ["[1 -1 0]", "[2 -1 -1]", "[1 0 -1]", "[1 1 -2]", "[0 1 -1]", "[-1 2 -1]"]
