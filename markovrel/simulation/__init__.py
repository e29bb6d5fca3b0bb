"""Simulation: follows the timing rules event by event, as a check that is independent of `solve`."""

from markovrel.simulation.estimates import Estimate
from markovrel.simulation.result import Simulation, simulate

__all__ = ["Estimate", "Simulation", "simulate"]
