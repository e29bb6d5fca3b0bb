"""Simulation: follows the timing rules event by event, as an independent check on `solve`."""

from markovrel.simulation.estimates import Estimate
from markovrel.simulation.result import Simulation, simulate

__all__ = ["Estimate", "Simulation", "simulate"]
