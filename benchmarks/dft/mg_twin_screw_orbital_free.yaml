# workflows/mg_twin_screw_dft.yaml with orbital-free DFT in place of pw.x, in 130 atoms.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.08}
interface: {twin: (1 0 -1 2), thickness: 24, candidates: 1, shake: 0}
line: "[1 -2 1 0]"
dislocation: {burgers: "1/3 [1 -2 1 0]"}
regions: [6, 11.5, 17]
protocol: fast
force_constants: {bulk_size: 9, interface_size: 7, amplitude: 0.02, elastic: constrain}
relaxation: {max_force: 0.002, max_recenterings: 0}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Mg: mg.lda.recpot, Al: al.lda.recpot}, density: 0.0930, spacing: 0.3}
