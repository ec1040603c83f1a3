"""`send`: one command through the broker, as a plant system would send it."""

import uuid
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from time import monotonic
from typing import Any

import click
from msgspec.structs import fields

from edge import payload
from edge.cli.arguments import config_argument
from edge.config import Broker, Config
from edge.runtime.queue import START_WITHIN
from edge.validation import fits, suggest
from protocols.declaration import Command

EXIT_STATUS = {"done": 0, "rejected": 1, "failed": 1, "unknown": 3}


class NoResult(click.ClickException):
    exit_code = 3


@click.command()
@config_argument
@click.argument("device")
@click.argument("command")
@click.argument("pairs", metavar="[KEY=VALUE]...", nargs=-1)
@click.option("--args", "as_json", metavar="JSON", help="The arguments as one JSON object.")
@click.option("--id", "command_id", help="Default: a new one. An old one gets its old result.")
@click.option(
    "--timeout",
    type=click.FloatRange(0.1, 86400),
    default=60,
    show_default=True,
    help="Seconds to wait for each answer.",
)
def send(
    config: Config,
    device: str,
    command: str,
    pairs: tuple[str, ...],
    as_json: str | None,
    command_id: str | None,
    timeout: float,
) -> None:
    """Send a command to the running bridge, wait, and print its result.

    The exit status is 0 for done, 1 if nothing was done, and 3 if that is not known.
    """
    if config.broker is None or not config.json_topics:
        raise click.UsageError("commands travel by the JSON topics of [mqtt]; this config has none")
    args = read_arguments(_find(config, device, command), pairs, as_json)
    envelope: dict[str, Any] = {"id": command_id or str(uuid.uuid4()), "args": args}
    if timeout < START_WITHIN:  # it must not start after we have stopped listening
        envelope["expires"] = payload.timestamp(datetime.now(UTC) + timedelta(seconds=timeout))
    status = _converse(config.broker, device, command, envelope, timeout)
    click.get_current_context().exit(EXIT_STATUS[status])


def _find(config: Config, device: str, command: str) -> Command:
    devices = {each.name: each for each in config.devices}
    if device not in devices:
        raise click.UsageError(f'there is no device "{device}"{suggest(device, devices)}')
    commands = {each.name: each for each in devices[device].declaration.commands}
    if command not in commands:
        raise click.UsageError(f'{device} has no command "{command}"{suggest(command, commands)}')
    return commands[command]


def read_arguments(command: Command, pairs: tuple[str, ...], as_json: str | None) -> dict[str, Any]:
    """A value is read as its argument's type asks: as JSON, as text, or as a list with commas."""
    args = next(iter(_parsed(as_json or "{}")), None)
    if not isinstance(args, dict):
        raise click.UsageError('--args must be a JSON object, as {"amount": 20}')
    types = {field.encode_name: field.type for field in fields(command.args)}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or key in args:
            raise click.UsageError(f'write each argument once, as KEY=VALUE, not "{pair}"')
        readings = [*_parsed(text), text, *_parsed(f"[{text}]"), text.split(",")]
        args[key] = next((r for r in readings if fits(r, types.get(key, Any))), readings[0])
    return args


def _parsed(text: str) -> list[Any]:
    with suppress(ValueError, ArithmeticError, RecursionError):
        return [payload.decode(text)]
    return []


def _converse(
    broker: Broker, device: str, command: str, envelope: dict[str, Any], timeout: float
) -> str:
    from edge.mqtt.caller import Caller, NotSent
    from edge.mqtt.connection import BrokerError

    again = f"it may have run. Ask again with --id {envelope['id']}"
    try:
        with closing(Caller(broker, device)) as caller:
            caller.send(command, payload.encode(envelope))
            while result := caller.result(envelope["id"], monotonic() + timeout):
                click.echo(payload.encode(result).decode())
                if result.get("status") in EXIT_STATUS:
                    return str(result["status"])
    except NotSent as error:
        raise click.ClickException(f"nothing was sent: {error}") from None
    except BrokerError as error:
        raise NoResult(f"{error}; {again}") from None
    raise NoResult(f"no result within {timeout:g} s; {again}")
