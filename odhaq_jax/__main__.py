import sys

from odhaq_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
