"""``python -m aiida_ilgf`` is the ``aiida-ilgf`` command."""

from aiida_ilgf.cli import main

if __name__ == '__main__':
    main(prog_name='aiida-ilgf')
