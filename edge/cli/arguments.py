"""The CONFIG argument: a command gets it checked, or does not run."""

from pathlib import Path

import click

from edge.config import Config, ConfigError, load


def _load(context: click.Context, _: click.Parameter, path: Path) -> Config:
    try:
        return load(path)
    except ConfigError as error:
        click.echo(error, err=True)
        context.exit(2)


config_argument = click.argument(
    "config", type=click.Path(path_type=Path, readable=False), callback=_load
)
