# The two-layer disconnection of the (10-11) twin in magnesium with orbital-free DFT, in 130 atoms.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.08}
interface: {twin: (1 0 -1 1), thickness: 22, candidates: 1, shake: 0}
line: "[1 -2 1 0]"
dislocation: {step: 2d}
regions: [6, 11.5, 17]
protocol: fast
force_constants: {bulk_size: 9, interface_size: 7, amplitude: 0.02, elastic: constrain}
relaxation: {max_force: 0.002, max_recenterings: 0}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Mg: mg.lda.recpot}, density: 0.0930, spacing: 0.3}
