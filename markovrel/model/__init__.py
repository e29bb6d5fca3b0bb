"""From a graph to a checked, indexed `Model`: its expressions, its numbers and its timing."""

from markovrel.model.core import Model, as_model
from markovrel.model.explore import explore

__all__ = ["Model", "as_model", "explore"]
