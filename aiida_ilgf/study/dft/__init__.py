"""Preparation of a study with an expensive engine: the convergence of its settings, and its cost estimate."""
