"""Diagrams, plots and reports."""

from markovrel.display.diagrams import diagram, draw

__all__ = ["diagram", "draw"]
