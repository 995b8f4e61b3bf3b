"""`python -m lfpt` is the command `lfpt`."""

from lfpt.cli import app

if __name__ == "__main__":
    app(prog_name="lfpt")
