"""The periodic cell of an interface as a problem for the minimizer, for engines whose force calls are expensive."""
