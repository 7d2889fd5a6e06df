"""A straight crack tip on a plane parallel to the interface: its far field, its Green's function, and its atomic
structure.
"""
