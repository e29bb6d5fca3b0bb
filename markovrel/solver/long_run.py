"""The long run: the share of time in each state, and how often each edge is taken.

Each closed class of the embedded chain has a stationary vector. Weighted by what a period from
each entry holds, and divided by the mean period, it gives the class's rates. The classes are then
mixed by the probability of ending up in each.
"""

from __future__ import annotations

import numpy as np

from markovrel.model.values import Values
from markovrel.solver.kernel import TRANSIENT
from markovrel.solver.methods import Arrays, ask, make_kernel
from markovrel.solver.plan import Plan, Request
from markovrel.solver.totals import Totals, gather, relative_distance


def long_run(values: Values) -> tuple[Totals, float]:
    """The totals per unit of time, and the error estimate of a fit."""
    arrays, error = ask(values, Request(), _rates, _distance)
    return Totals(values, *arrays[:2]), error


def _rates(plan: Plan) -> Arrays:
    """The totals; and, where clocks are fitted, the mean time until a closed class is entered."""
    kernel = make_kernel(plan)
    labels, settling = kernel.classes(), np.zeros(len(plan.weight))
    if plan.fitted and (labels == TRANSIENT).any():
        settling = (kernel.visits(labels) * kernel.duration).sum(axis=1)
    return *gather(plan, *kernel.spread(kernel.limit(kernel.duration, labels))), settling


def _distance(values: Values, a: Arrays, b: Arrays) -> float:
    # A fit lets a clock win that a bounded delay always beats. If that opens a way out of a closed
    # class, all orders agree on the wrong answer, but take ever longer to get there.
    if relative_distance(a[2], b[2]) > 0.5:
        return 0.5
    return Totals(values, *a[:2]).distance(Totals(values, *b[:2]))
