# A screw meets the twin in aluminum, with orbital-free DFT. A potential traces the branch, and DFT relaxes its top and
# its end. benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Al, lattice: fcc, a: 3.96}
interface: {twin: (1 1 1), thickness: 20, shake: 0}
line: "[1 -1 0]"
dislocation: {burgers: "1/2 [1 -1 0]"}
regions: [8.5, 13, 18.5]
protocol: fast
force_constants: {bulk_size: 12, interface_size: 10, amplitude: 0.03, elastic: constrain}
relaxation: {max_force: 0.005}
slip_transfer: {glide_plane: (1 1 -1), distance: 11, max_stress: 1, stress_tolerance: 0.05}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Al: al.lda.recpot, Mg: mg.lda.recpot}, density: 0.1896}
surrogate:
  lammps: {pair_style: eam/fs, potential: Al_mm.eam.fs}
