"""Stand-ins for a desk: simulated equipment on real ports, and an embedded broker."""

from edge.simulation.ends import SimulationError
from edge.simulation.rig import Rig, simulate_line

__all__ = ["Rig", "SimulationError", "simulate_line"]
