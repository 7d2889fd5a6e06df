# The 30° disconnection of the twin in aluminum with orbital-free DFT, in 126 atoms. It has a very low Peierls barrier.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Al, lattice: fcc, a: 3.96}
interface: {twin: (1 1 1), thickness: 20, shake: 0}
line: "[1 -1 0]"
dislocation: {step: 1d, burgers: "1/6 [2 -1 -1]"}
regions: [5.2, 10.1, 15]
protocol: fast
force_constants: {bulk_size: 12, interface_size: 10, amplitude: 0.03, elastic: constrain}
relaxation: {max_force: 0.002, max_recenterings: 0}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Al: al.lda.recpot, Mg: mg.lda.recpot}, density: 0.1896}
