"""The one minimizer of cores, solutes, paths and cracks."""
