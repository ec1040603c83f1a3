"""The protocols there are. Each is imported only when a config names it."""

from importlib import import_module

from protocols.declaration import Declaration
from protocols.service import Service
from protocols.simulation import Simulation

PACKAGES = {
    "pignone": "protocols.pignone",
    "gastro-io": "protocols.gastro_io",
    "ulink": "protocols.ulink",
    "euromap63": "protocols.euromap63",
    "udcp": "protocols.udcp",
}


def declaration(name: str) -> Declaration:
    found: Declaration = import_module(f"{PACKAGES[name]}.driver").DECLARATION
    return found


def simulation(name: str) -> Simulation:
    found: Simulation = import_module(f"{PACKAGES[name]}.simulator").SIMULATION
    return found


def service(name: str) -> Service:
    found: Service = import_module(f"{PACKAGES[name]}.service").SERVICE
    return found
