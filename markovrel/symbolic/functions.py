"""Named functions, for the integrals that have no closed form.

Each is ∫e^{-st} dμ(t), where μ is either the chance that one clock is the first of a race to fire,
or the time for which none has fired. Its arguments are s, and then the parameters on which the
clocks depend. With numbers as arguments, the numerical solver's quadrature evaluates it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from markovrel.distributions import Distribution
from markovrel.distributions.integrals import race_integrals
from markovrel.errors import ModelError
from markovrel.symbolic.scalars import Scalars

STAY = -1  # in place of the clock that fires


class Quadrature(sympy.Function):
    """Base of the named functions. `family(k)` is the k-th derivative by s of `family(0)`."""

    order: int
    family: Callable[[int], Any]
    compute: Callable[..., Expr]

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        return cls._value(args) if any(arg.has(sympy.Float) for arg in args) else None

    @classmethod
    def _value(cls, args: Sequence[Expr]) -> Expr | None:
        if all(arg.is_number and arg.is_real for arg in args) and args[0] >= 0:
            return cls.compute(*map(float, args))
        return None

    def _eval_evalf(self, prec: int) -> Expr | None:
        return self._value(self.args)

    def fdiff(self, argindex: int = 1) -> Expr:
        if argindex == 1:
            return self.family(self.order + 1)(*self.args)
        return super().fdiff(argindex)


def parameters(dists: Sequence[Distribution], scalars: Scalars) -> list[Expr]:
    """The symbols on which some distributions depend."""
    numbers = [n for dist in dists for _, n in dist.numbers() if isinstance(n, str)]
    return list(dict.fromkeys(x for n in numbers for x in sorted(scalars(n).free_symbols, key=str)))


def named_function(name: str, dists: Sequence[Distribution], which: int, scalars: Scalars) -> Any:
    """The function for the clock at position `which` in a race of `dists`, or for `STAY`."""
    symbols = parameters(dists, scalars)

    @lru_cache(maxsize=1024)
    def compute(order: int, s: float, *values: float) -> Expr:
        point = dict(zip(symbols, map(sympy.Float, values), strict=True))

        def value(number: Any) -> Any:
            known = scalars(number).xreplace(point) if isinstance(number, str) else number
            return np.array([float(known)])

        laws = [dist._checked(dist.bind(value)) for dist in dists]
        if not (0 < s < math.inf or (s == 0 and order == 0)):
            raise ModelError(f"{name} cannot be evaluated at s = {s:.6g}; s must be above 0")
        # A row of states, each left at rate s, holds the weights (st)^k exp(-st)/k!.
        leak = np.zeros((1, order + 1))
        leak[0, -1] = s
        fire, stay = race_integrals(laws, s * np.eye(order + 1, k=1)[None], leak)
        result = (stay if which == STAY else fire[which])[0, 0, -1]
        if len(laws) == 1 and which != STAY and order == 0 and result > 0.5:
            # Formulas take this from 1, so it needs the digits beyond those of a float.
            return 1 - sympy.Float(s * stay[0, 0, 0], 40)
        return sympy.Float(result * math.factorial(order) / (-s) ** order)

    @cache
    def family(order: int) -> Any:
        def at(*args: float) -> Expr:
            return compute(order, *args)

        members = {
            "order": order,
            "family": staticmethod(family),
            "compute": staticmethod(at),
            "_imp_": staticmethod(np.vectorize(lambda *args: float(at(*map(float, args))))),
        }
        return type(scalars.unused(f"{name}_d{order}" if order else name), (Quadrature,), members)

    return family(0)
