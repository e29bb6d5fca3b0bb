"""Models in files: our own TOML and JSON, tables, and the explicit files of PRISM and Storm."""

from markovrel.formats.files import SUFFIXES, read, write
from markovrel.formats.notation import parse_distribution
from markovrel.formats.sheets import write_csv
from markovrel.formats.text import write_atomic

__all__ = ["SUFFIXES", "parse_distribution", "read", "write", "write_atomic", "write_csv"]
