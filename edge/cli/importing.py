"""`import`: the config for the equipment that another program's file lists."""

from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol, cast

import click

from edge.config.text import ConfigError, read_text
from edge.config.writing import write_toml
from protocols import registry

START = {
    "bridge": {"name": "plant", "state_dir": "/var/lib/plantbridge"},
    "mqtt": {"url": "mqtt://127.0.0.1:1883"},
}


class Importer(Protocol):
    """The optional module `importer` of a protocol's package."""

    #: What the files that it reads are called.
    FILE: str

    def recognizes(self, text: str) -> bool: ...

    def convert(
        self, text: str, beside: str, warn: Callable[[str], None]
    ) -> Mapping[str, Mapping[str, object]]:
        """Line and device tables by name. `beside` is the file's folder. Raises `ValueError`."""


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path, readable=False))
def import_config(file: Path) -> None:
    """Print a config for the equipment listed in FILE, such as a MACHINE.INI."""
    warnings: list[str] = []
    try:
        tables = _convert(file, warnings.append)
    except (ConfigError, ValueError) as error:
        click.echo(f"{file}: {error}", err=True)
        click.get_current_context().exit(2)
    click.echo(write_toml({**START, **tables}), nl=False)
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def _convert(file: Path, warn: Callable[[str], None]) -> Mapping[str, Mapping[str, object]]:
    text, importers = read_text(file, warn), list(_importers())
    for importer in importers:
        if importer.recognizes(text):
            return importer.convert(text, str(file.absolute().parent), warn)
    raise ConfigError(f"is not a {' or a '.join(importer.FILE for importer in importers)}")


def _importers() -> Iterator[Importer]:
    for package in registry.PACKAGES.values():
        if find_spec(f"{package}.importer"):
            yield cast(Importer, import_module(f"{package}.importer"))
