"""Run the command line as ``python -m spatialpp``."""

from spatialpp.cli import main

if __name__ == "__main__":
    main()
