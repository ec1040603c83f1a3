"""`python -m tests.campaign --kills N --seed S`. Ends with status 1 if a promise was broken."""

import shutil
import signal
import sys
import tempfile
from pathlib import Path

import click

from tests.campaign import trades
from tests.campaign.campaign import run


@click.command()
@click.option("--kills", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--seed", type=int, default=1, show_default=True)
@click.option("--only", type=click.Choice(list(trades.ALL)), multiple=True, help="A protocol.")
def main(kills, seed, only):
    """Kill the bridge again and again amid other faults, then compare the books."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no child is left
    folder = Path(tempfile.mkdtemp(prefix="campaign-"))
    click.echo(f"seed {seed}, in {folder}", err=True)
    report = run(folder, kills, seed, only or trades.ALL, tell=lambda s: click.echo(s, err=True))
    click.echo(report)
    if report.breaches:
        sys.exit(f"The log, the store and all that was heard are kept in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
