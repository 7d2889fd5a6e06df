# workflows/al_screw_dft.yaml with orbital-free DFT in place of pw.x, in 130 atoms.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Al, lattice: fcc, a: 3.96}
interface: {plane: (1 1 1)}
line: "[1 -1 0]"
dislocation:
  partials:
    - {burgers: "1/6 [2 -1 -1]", center: [-1.399, 1.143]}
    - {burgers: "1/6 [1 -2 1]", center: [4.63, 1.143]}
regions: [5.2, 10.1, 15]
protocol: fast
force_constants: {bulk_size: 7.5, amplitude: 0.03, elastic: constrain}
relaxation: {max_force: 0.002, max_recenterings: 0}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Al: al.lda.recpot, Mg: mg.lda.recpot}, density: 0.1896}
