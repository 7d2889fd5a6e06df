"""The minimizer that is shared by cores, solutes, paths and cracks."""
