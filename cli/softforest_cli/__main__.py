"""``python -m softforest_cli``."""

from softforest_cli import main

if __name__ == "__main__":
    main(prog_name="softforest")
