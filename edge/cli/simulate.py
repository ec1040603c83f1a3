"""`simulate`: the equipment of a config, for a bridge that runs on the same config."""

import logging
from contextlib import ExitStack

import click

from edge.cli.arguments import config_argument
from edge.cli.process import Signals, start_logging
from edge.config import Config


@click.command()
@config_argument
@click.option("--seed", default=1, show_default=True, help="Decides what the customers do.")
def simulate(config: Config, seed: int) -> None:
    """Play the equipment of a config, at the far end of its lines."""
    signals = Signals()
    start_logging(logging.WARNING)
    with ExitStack() as running:
        start_equipment(config, seed, running)
        for line in config.lines:
            names = ", ".join(device.name for device in line.devices)
            click.echo(f"simulating {names} on {line.target}")
        signals.wait()


def start_equipment(config: Config, seed: int, running: ExitStack) -> None:
    from edge.simulation import SimulationError, simulate_line

    try:
        for line in config.lines:
            running.enter_context(simulate_line(line, seed))
    except SimulationError as error:
        raise click.UsageError(str(error)) from None
