# The kink pair of the [0001] screw in magnesium by the line-tension model, with orbital-free DFT in 200 atoms.
# benchmarks/orbital_free.py says where the pseudopotential is found.
crystal: {element: Mg, lattice: hcp, a: 3.13, c: 5.09}
interface: {plane: (1 0 -1 0)}
line: "[0 0 0 1]"
dislocation: {burgers: "[0 0 0 1]"}
regions: [6, 11, 16]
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
    parameters: {pseudos: {Mg: mg.lda.recpot}, density: 0.0930, spacing: 0.3}
