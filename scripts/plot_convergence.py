"""Plot the convergence rates of a sweep. Installed as `fipinn-convergence`."""

import sys

from fipinn_jax.cli.convergence import main

if __name__ == "__main__":
    sys.exit(main())
