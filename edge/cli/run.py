"""`run`: the bridge with its faces, until SIGTERM. SIGHUP reloads the config."""

import logging
from contextlib import ExitStack
from pathlib import Path

import click

from edge import __version__
from edge.cli.arguments import CONFIG_PATH, checked
from edge.cli.faces import Faces
from edge.cli.process import Heap, Signals, start_logging
from edge.cli.systemd import Systemd
from edge.config import ConfigError, load
from edge.runtime import Bridge
from edge.runtime.supervisor import contain
from edge.store import StoreError
from protocols.errors import NotStored

log = logging.getLogger(__name__)

SUPERVISE_EVERY = 0.5
REJECTED = "config_rejected"


@click.command()
@click.argument("path", metavar="CONFIG", type=CONFIG_PATH)
def run(path: Path) -> None:
    """Run the bridge until SIGTERM. SIGHUP reloads the config."""
    signals, systemd, config = Signals(reloads=True), Systemd(), checked(path)
    start_logging()
    heap = Heap()
    with ExitStack() as running:
        try:
            bridge = Bridge(config, links=systemd.store.make_link)
            running.callback(bridge.store.close)
            systemd.store.release_unclaimed()
            log.info(
                "plantbridge %s: %s, %d devices", __version__, config.name, len(config.devices)
            )
            for warning in config.warnings:
                log.warning("%s", warning)
            faces = Faces(bridge, path)
            running.callback(faces.stop)
            faces.check_addresses(config)
            faces.start()
        except (StoreError, NotStored, ConfigError, OSError) as error:
            raise click.ClickException(str(error)) from None
        bridge.start()
        running.callback(bridge.stop)
        running.callback(systemd.tell, "STOPPING=1")
        systemd.tell("READY=1")
        while not signals.wait(min(SUPERVISE_EVERY, systemd.feed_every)):
            if signals.take_reload():
                with systemd.reloading():
                    if contain("reload", _reload, path, bridge, faces):
                        raise click.ClickException("the reload failed half way; start again")
                    systemd.store.release_unclaimed()
            if not contain("supervisor", bridge.supervise) and not bridge.stalled():
                systemd.feed_watchdog()
            heap.tend()
            if bridge.store.corrupt:
                raise click.ClickException("the store is corrupt; the next start sets it aside")
    log.info("stopped")


def _reload(path: Path, bridge: Bridge, faces: Faces) -> None:
    try:
        config = load(path)
        if config.state_dir != bridge.config.state_dir:
            raise ConfigError("bridge.state_dir: changing it needs a restart")
        faces.check_addresses(config)
        faces.stop(keep_for=config)
        faces.check_addresses(config)  # again, for a port of ours on another address
    except ConfigError as error:
        for problem in error.problems:
            log.error("not reloaded: %s", problem)
        bridge.troubles[REJECTED] = f"the old config stays in force: {error.problems[0]}"
    else:
        bridge.troubles.pop(REJECTED, None)
        for warning in config.warnings:
            log.warning("%s", warning)
        log.info("reloaded; lines started anew: %s", ", ".join(bridge.apply(config)) or "none")
    faces.start()
