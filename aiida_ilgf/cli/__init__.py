"""The ``aiida-ilgf`` command."""
