"""``python -m envelope`` is the ``envelope`` command."""

from envelope.cli._main import main

if __name__ == "__main__":
    main(prog_name="envelope")
