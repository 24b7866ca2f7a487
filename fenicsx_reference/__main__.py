"""`mpiexec -n N python -m fenicsx_reference CASE`."""

import sys

from fenicsx_reference.cli import main

sys.exit(main(sys.argv[1:]))
