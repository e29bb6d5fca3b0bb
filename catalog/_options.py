"""What the models' options have in common."""

from collections.abc import Mapping
from typing import Any, TypeVar

from markovrel.errors import ModelError, suggest

T = TypeVar("T")


def timing(clock: str, dist: Any, *, rate: str) -> dict[str, Any]:
    """The edge attributes of an activity: `dist` on a named clock if given, else a plain rate."""
    return {"rate": rate} if dist is None else {"dist": dist, "clock": clock}


def choose(option: str, value: object, choices: Mapping[str, T]) -> T:
    """What the value of an option stands for."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"option {option!r} cannot be {value!r}{suggest(value, choices)}")
    return choices[value]
