"""The chain of a study, defined once: its stages, the computations within them, and the values that they pass to each
other.
"""
