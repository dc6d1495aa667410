"""``python -m qiskit_iczne`` is the ``iczne`` command."""

import sys

from .command.main import main

if __name__ == "__main__":
    sys.exit(main())
