"""How a core finds its minimum."""
