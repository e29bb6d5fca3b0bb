"""Studies: what happens to the measures when parameters, distributions or policies change."""

from markovrel.studies.crossings import break_even
from markovrel.studies.derivatives import sensitivity
from markovrel.studies.optima import Optimum, optimize
from markovrel.studies.sweeps import compare, sweep
from markovrel.studies.variants import variant

__all__ = ["Optimum", "break_even", "compare", "optimize", "sensitivity", "sweep", "variant"]
