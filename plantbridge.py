"""Lets `python -m plantbridge` stand for the `plantbridge` command."""

from edge.cli import main

if __name__ == "__main__":
    main(prog_name="plantbridge")
