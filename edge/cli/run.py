"""`run`: the bridge with its faces, until SIGTERM."""

import logging
from contextlib import ExitStack

import click

from edge import __version__
from edge.cli.arguments import config_argument
from edge.cli.process import Termination, start_logging
from edge.config import Broker, Config, ModbusConfig
from edge.runtime import Bridge
from edge.runtime.supervisor import contain
from edge.store import StoreError
from protocols.errors import NotStored

log = logging.getLogger(__name__)

SUPERVISE_EVERY = 0.5


@click.command()
@config_argument
def run(config: Config) -> None:
    """Run the bridge until SIGTERM."""
    termination = Termination()
    start_logging()
    try:
        bridge = Bridge(config)
    except (StoreError, NotStored) as error:
        raise click.ClickException(str(error)) from None
    log.info("plantbridge %s: %s, %d devices", __version__, config.name, len(bridge.devices))
    for warning in config.warnings:
        log.warning("%s", warning)
    with ExitStack() as running:
        running.callback(bridge.store.close)
        if config.modbus:
            _start_modbus(config.modbus, bridge, running)
        if config.broker:
            _start_mqtt(config.broker, bridge, running)
        bridge.start()
        running.callback(bridge.stop)
        while not termination.wait(SUPERVISE_EVERY):
            contain("supervisor", bridge.supervise)
            if bridge.store.corrupt:
                raise click.ClickException("the store is corrupt; the next start sets it aside")
    log.info("stopped")


def _start_mqtt(broker: Broker, bridge: Bridge, running: ExitStack) -> None:
    from edge.mqtt import make_faces

    for face in make_faces(broker, bridge):
        face.start()
        running.callback(face.stop)


def _start_modbus(config: ModbusConfig, bridge: Bridge, running: ExitStack) -> None:
    from edge.modbus.rtu import RtuSlave
    from edge.modbus.server import ModbusFace

    modbus = ModbusFace(config, bridge)
    try:
        modbus.start()
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise click.ClickException(f"modbus.listen: cannot have {config.listen}: {cause}") from None
    running.callback(modbus.stop)
    if config.rtu:
        slave = RtuSlave(config.rtu, modbus, bridge.troubles)
        slave.start()
        running.callback(slave.stop)
