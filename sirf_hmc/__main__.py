import sys

from sirf_hmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
