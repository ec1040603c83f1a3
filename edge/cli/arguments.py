"""The CONFIG argument: a command gets it checked, or does not run."""

from pathlib import Path

import click

from edge.config import Config, ConfigError, load

CONFIG_PATH = click.Path(path_type=Path, readable=False)


def checked(path: Path) -> Config:
    try:
        return load(path)
    except ConfigError as error:
        click.echo(error, err=True)
        raise click.exceptions.Exit(2) from None


config_argument = click.argument(
    "config", type=CONFIG_PATH, callback=lambda _context, _parameter, path: checked(path)
)
