"""`make fuzz`, or `python -m tests.fuzz NAME...`. Ends with status 1 if anything was found."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from tests.fuzz.target import all_targets

NAMES = list(all_targets())


@click.command()
@click.argument("names", type=click.Choice(NAMES), nargs=-1)
@click.option("--seconds", default=600.0, show_default=True, help="Of CPU time, for each.")
@click.option("--seed", default=1, show_default=True)
@click.option("--jobs", default=os.cpu_count(), help="How many run at once.")
@click.option("--keep", type=Path, default="build/fuzz", help="For each corpus and its findings.")
def main(names, seconds, seed, jobs, keep):
    """Fuzz the parsers. A corpus that is kept from an earlier run is built upon."""

    def fuzz(name):
        (folder := keep / name).mkdir(parents=True, exist_ok=True)
        (result := folder / "result").unlink(missing_ok=True)
        command = [sys.executable, "-m", "tests.fuzz.engine", name, seconds, seed, folder]
        with (folder / "log").open("wb") as log:
            subprocess.run(list(map(str, command)), stdout=log, stderr=log)
        if not result.exists():
            click.echo(f"FOUND {name}: the process died; see {folder / 'log'}")
            return True
        inputs, findings = json.loads(result.read_text())
        *_, edges = re.findall(r"cov: (\d+)", (folder / "log").read_text(errors="replace"))
        click.echo(f"{'FOUND' if findings else 'ok':5} {name}: {inputs} inputs, {edges} edges")
        for finding in findings:
            click.echo(f"      {folder / finding}.txt and .input")
        return bool(findings)

    with ThreadPoolExecutor(jobs) as pool:
        sys.exit(any(list(pool.map(fuzz, names or NAMES))))


if __name__ == "__main__":
    main()
