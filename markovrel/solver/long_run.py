"""The long run: the share of time in each state, and how often each edge is taken.

Each closed class of the embedded chain has a stationary vector. Weighted by what a period from
each entry holds, and divided by the mean period, it gives the class's rates. The classes are then
mixed by the probability of ending up in each.
"""

from __future__ import annotations

from markovrel.model.values import Values
from markovrel.solver.methods import Arrays, ask, make_kernel
from markovrel.solver.plan import Plan, Request
from markovrel.solver.totals import Totals, gather


def long_run(values: Values) -> tuple[Totals, float]:
    """The totals per unit of time, and the error estimate of a fit."""
    arrays, error = ask(values, Request(), _rates, _distance)
    return Totals(values, *arrays), error


def _rates(plan: Plan) -> Arrays:
    kernel = make_kernel(plan)
    return gather(plan, *kernel.spread(kernel.limit(kernel.duration, kernel.classes())))


def _distance(values: Values, a: Arrays, b: Arrays) -> float:
    return Totals(values, *a).distance(Totals(values, *b))
