"""Closed forms: a model's equations, derived with SymPy."""

from markovrel.symbolic.derivation import Derivation, derive

__all__ = ["Derivation", "derive"]
