"""Estimate and reduce the difference between a relaxed core and the core in the infinite bicrystal."""
