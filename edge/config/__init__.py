"""One TOML file to typed settings, checked whole before anything opens."""

from edge.config.load import load
from edge.config.model import Broker, Config, DeviceConfig, LineConfig, ModbusConfig
from edge.config.text import ConfigError

__all__ = ["Broker", "Config", "ConfigError", "DeviceConfig", "LineConfig", "ModbusConfig", "load"]
