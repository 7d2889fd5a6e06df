"""Identify the crystals and the interface in a given or relaxed structure."""
