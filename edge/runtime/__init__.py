"""The running bridge: a thread per line, the gate for commands, and their supervision."""

from edge.runtime.bridge import Bridge
from edge.runtime.device import Device, Snapshot

__all__ = ["Bridge", "Device", "Snapshot"]
