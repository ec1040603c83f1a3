"""`trace` and `decode`: a device's frames or files, live or from a saved trace."""

from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import click
import msgspec

from edge import control, payload, report
from edge.cli.process import Signals, printable
from edge.cli.status import running_bridge
from edge.config.text import ConfigError, read_text
from edge.validation import show, suggest
from protocols import registry
from protocols.service import KEPT, Direction, Frame

FOLLOW_EVERY = 0.25
MAX_SAVED = 16 << 20
MAX_FRAME = 4 * KEPT  # concealing a secret may have made it longer


class Saved(msgspec.Struct):
    """A line of a saved trace. Its meaning is worked out anew."""

    protocol: str
    direction: Direction
    hex: str
    time: str = ""
    device: str = ""
    file: str = ""


@click.command()
@click.argument("words", metavar="[CONFIG] DEVICE", nargs=-1, required=True)
@click.option("-f", "--follow", is_flag=True, help="Go on until Ctrl-C.")
@click.option("--save", type=click.File("wb"), help="Also write it to a file for `decode`.")
def trace(words: tuple[str, ...], follow: bool, save: BinaryIO | None) -> None:
    """Show the latest frames or files of a device of the running bridge."""
    if len(words) > 2:
        raise click.UsageError("name one device")
    signals, after, saved = Signals(), 0, 0
    with running_bridge(Path(words[0]) if len(words) == 2 else None) as bridge:
        while True:
            for frame in control.ask(bridge, {"trace": words[-1], "after": after})["frames"]:
                after = frame["n"]
                click.echo(_line(frame))
                if save:
                    line = payload.encode(frame) + b"\n"
                    if (saved := saved + len(line)) > MAX_SAVED:
                        raise click.ClickException(f"a saved trace ends at {MAX_SAVED >> 20} MiB")
                    save.write(line)
            if not follow or signals.wait(FOLLOW_EVERY):
                break
    if not after:
        click.echo("nothing has passed yet; `plantbridge status` may say why", err=True)


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False))
def decode(file: Path) -> None:
    """Read a trace that was saved, and say what each frame means."""
    try:
        lines = enumerate(read_text(file, limit=4 * MAX_SAVED).split("\n"), 1)
        entries = [_read(number, line) for number, line in lines if line.strip()]
    except ConfigError as error:
        raise click.UsageError(f"{file}: {error}") from None
    for (_, protocol), group in groupby(entries, lambda e: (e[0].device, e[0].protocol)):
        saved, frames = zip(*group, strict=True)
        for entry, meaning in zip(saved, report.explain(protocol, frames), strict=True):
            click.echo(_line(msgspec.structs.asdict(entry) | {"meaning": meaning}))


def _read(number: int, line: str) -> tuple[Saved, Frame]:
    try:
        saved = msgspec.json.decode(line, type=Saved)
        frame = Frame(saved.direction, bytes.fromhex(saved.hex), saved.file)
        if len(frame.data) > MAX_FRAME:
            raise ValueError(f"its frame has more than {MAX_FRAME} bytes")
    except (ValueError, RecursionError) as error:
        raise ConfigError(
            f"line {number} is not from `plantbridge trace --save`: {error}"
        ) from None
    if saved.protocol not in registry.PACKAGES:
        hint = suggest(saved.protocol, registry.PACKAGES)
        raise ConfigError(f"line {number}: unknown protocol {show(saved.protocol)}{hint}")
    return saved, frame


def _line(frame: dict[str, Any]) -> str:
    what = frame["file"] or frame["hex"].upper()
    line = printable(
        f"{frame['time'][11:23]}  {frame['direction']:8}  {what:23}  {frame['meaning']}"
    )
    if not frame["file"] or frame["direction"] == "renamed":
        return line.rstrip()
    text = bytes.fromhex(frame["hex"]).decode(errors="backslashreplace")
    return "\n".join([line.rstrip(), *(f"{'':24}| {printable(row)}" for row in text.splitlines())])
