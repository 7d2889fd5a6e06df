"""How many force calls and SCF cycles the cost estimate assumes. Only a run can tell the true numbers."""

CORE_CALLS = 15
"""For a core or a crack tip: one for the surface, twelve steps, and two for the error bar."""
RANKING_CALLS = 2
"""For each of several starts, to compare the energies of their cores."""
IMAGE_CALLS = 3
"""For each image of a barrier."""
PEIERLS_CALLS = 15
"""For the Peierls stress."""
SITE_CALLS, HELD_SITE_CALLS = 8, 2.5
"""For a solute on one site, and for the same with ``hold_core: true``."""
HOST_CALLS = 3
"""For the clusters without a solute: the crystal, the defect and its surface."""
KINDS_OF_HOLES = 2
"""The distinct interstitial sites of a crystal, each of which is a reference."""
STRAINED_CELLS = 42
"""For the anharmonic correction of a crack's far field."""
TRAPPING_CALLS = 60
"""For the range in which the lattice traps a crack."""
GLIDE_CALLS = 0.6
"""For each Å that a dislocation glides toward the interface, unless a surrogate leads it there."""
TRANSFER_CALLS = 40
"""For the critical stress and the outcome of slip transfer."""
INTERFACE_CALLS = 6
"""For each candidate of an interface, which the minimizer of the cores relaxes."""
RELAXATION_CYCLES, MOST_RELAXATION_CYCLES = 6, 35
"""The number of steps in which the engine itself relaxes a cell is the first value, plus one for each coordinate that
symmetry leaves free."""
