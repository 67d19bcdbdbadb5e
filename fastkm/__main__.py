"""`python -m fastkm`."""

from fastkm.cli import main

if __name__ == "__main__":
    main(prog_name="fastkm")
