"""The `plantbridge` command. Exit status 2 is a bad config or bad usage."""

import io
import sys

import click

from edge import __version__
from edge.cli.check import check, register_map
from edge.cli.demo import demo
from edge.cli.run import run
from edge.cli.send import send
from edge.cli.simulate import simulate


@click.group(
    commands=[check, demo, register_map, run, send, simulate],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="plantbridge")
def main() -> None:
    """Bridges old dispensing and batching equipment to MQTT and Modbus."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a fresh box may have no locale at all
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
