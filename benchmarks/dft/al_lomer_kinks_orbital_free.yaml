# The kink pair of the Lomer edge in aluminum by the line model, with orbital-free DFT in about 200 atoms.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Al, lattice: fcc, a: 3.96}
interface: {plane: (0 0 1)}
line: "[1 -1 0]"
dislocation: {burgers: "1/2 [1 1 0]"}
regions: [8, 13, 18.5]
protocol: fast
force_constants: {bulk_size: 12, amplitude: 0.03, elastic: constrain}
relaxation: {max_force: 0.005, exterior: harmonic, estimate_error: false}
barrier: {images: 7}
kinks: {stresses: [0.3, 0.6]}
engine:
  ase:
    calculator: ../orbital_free.py:OrbitalFree
    dft: true
    vacuum: 7
    parameters: {pseudos: {Al: al.lda.recpot}, density: 0.1896}
