"""Finds the catalog when markovrel is imported from a source checkout.

An install puts the checkout's ``catalog/`` folder at ``markovrel/catalog/``, where it takes
precedence over this file. In a checkout, this file loads that folder under the same name.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from catalog import *  # noqa: F403

_spec = importlib.util.spec_from_file_location(
    __name__, Path(__file__).resolve().parents[1] / "catalog" / "__init__.py"
)
assert _spec and _spec.loader
sys.modules[__name__] = _package = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_package)
