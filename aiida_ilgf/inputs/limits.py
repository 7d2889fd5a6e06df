"""Size limits for input files. Each is far above any real use, and serves to stop a mistaken input within seconds."""

MEGABYTE = 10**6

MAX_STUDY_BYTES = 5 * MEGABYTE
"""Largest study or campaign file."""

MAX_STRUCTURE_BYTES = 50 * MEGABYTE
"""Largest CIF, POSCAR or extended XYZ file."""

MAX_DATA_BYTES = 1000 * MEGABYTE
"""Largest file of force constants or of a Green's function, once unpacked."""

MAX_DEPTH = 30
"""Deepest nesting of lists and mappings in YAML."""

MAX_ALIASED = 100_000
"""Most values that aliases may add to a YAML file."""

MAX_STUDIES = 10_000
"""Most studies in a campaign."""

MAX_STARTS = 1000
"""Most starts in a study."""

MAX_CRYSTAL_ATOMS = 1000
"""Most atoms in the cell of a bulk crystal."""

MAX_ATOMS = 100_000
"""Most atoms in a structure file or a phonopy supercell."""
