import sys

from fipinn_jax.cli.solve import main

if __name__ == "__main__":
    sys.exit(main())
