"""AiiDA nodes: thin wrappers of the physics objects."""
