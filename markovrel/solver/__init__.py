"""The numerical engine: plan, kernel, long run, first passage and curves."""

from markovrel.solver.batch import evaluate
from markovrel.solver.solution import Solution, solve

__all__ = ["Solution", "evaluate", "solve"]
