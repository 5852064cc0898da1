"""Run the command with ``python -m``, where its script is not on the path."""

from . import main

if __name__ == "__main__":
    raise SystemExit(main())
