"""First passage: all that happens until the process first enters one of some target states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from markovrel.model.numbers import Mask
from markovrel.model.process import Process
from markovrel.model.values import Values
from markovrel.numerics.batches import scatter
from markovrel.numerics.elimination import Floats
from markovrel.solver.methods import Arrays, ask, make_kernel
from markovrel.solver.plan import Plan, Request
from markovrel.solver.totals import Totals, gather, relative_distance

_MARKING = 1e-20  # over the mean: slow enough to change nothing in double precision


class Passage(NamedTuple):
    """Arrays with the points on their first axis."""

    time: Floats  # by state, while a target can still be reached or missed
    taken: Floats  # by edge, likewise, as `gather` gives it
    hit: Floats  # by state: the probability that it is the first target entered
    trapped: Floats  # by state: above 0 if the process can circle through it for ever

    @property
    def certain(self) -> Mask:
        return self.trapped.sum(axis=1) == 0

    @property
    def mean(self) -> Floats:
        return np.where(self.certain, self.time.sum(axis=1), np.inf)


def passage(values: Values, targets: Mask) -> tuple[Passage, float]:
    """The passage to `targets`, and the error estimate of a fit."""
    arrays, error = ask(values, Request(stop=targets), _passage, _distance)
    return Passage(*arrays), error


def mtsf(values: Values) -> Floats:
    """The mean time to the first entry into a down state, (B,)."""
    down = ~values.model.up
    if not down.any():
        return np.full(values.size, np.inf)
    return ask(values, Request(stop=down), _mean, _first_distance).arrays[0]


def variance(values: Values, targets: Mask, mean: float) -> float:
    """The variance of a passage time at one point, given its finite mean.

    An independent event at a tiny rate ε marks the process. The mean time that it then spends
    marked is ∫(1 - e^{-εt}) P(T > t) dt, which is ε E[T²]/2 to full precision, because the
    solver keeps the relative accuracy of small numbers. So no kernel needs further formulas.
    """
    if mean == 0:
        return 0.0

    def square(slowness: float) -> float:
        def question(plan: Plan) -> Arrays:
            return (_marked_time(plan, slowness / mean) * 2 / slowness,)

        return (
            float(ask(values, Request(stop=targets), question, _first_distance).arrays[0][0]) * mean
        )

    second = square(_MARKING)
    # A heavy tail that the passage can wait out shows as growth with 1/ε.
    heavy = any(np.isinf(law.variance).any() for law in values.laws)
    if heavy and square(_MARKING**2) > second * (1 + 1e-6):
        return np.inf
    # Steps that take one unit each lack the variance of exponential stays with mean 1.
    return max(second - mean * mean - (mean if values.model.discrete else 0), 0.0)


def _mean(plan: Plan) -> Arrays:
    kernel = make_kernel(plan)
    labels = kernel.classes()
    certain = ~((labels >= 0) & ~plan.process.stop[kernel.entries]).any(axis=1)
    if not certain.any():
        return (np.full(len(labels), np.inf),)
    return (np.where(certain, (kernel.visits(labels) * kernel.duration).sum(axis=1), np.inf),)


def _passage(plan: Plan) -> Arrays:
    kernel, process = make_kernel(plan), plan.process
    size, labels = len(plan.values.model.states), kernel.classes()
    x, stop = kernel.visits(labels), process.stop[kernel.entries]
    states = process.state[kernel.entries]
    hit = scatter((kernel.start + kernel.step(x)) * stop, states, size)
    circling = ((labels >= 0) & ~stop).astype(float)
    trapped = scatter(circling, states, size)
    if circling.any() and not process.plain:
        moves = kernel.spread(circling)[1]
        trapped += scatter(moves, process.state[process.target], size)
    return *gather(plan, *kernel.spread(x)), hit, trapped


def _first_distance(values: Values, a: Arrays, b: Arrays) -> float:
    return relative_distance(a[0], b[0])


def _distance(values: Values, a: Arrays, b: Arrays) -> float:
    totals = Totals(values, *a[:2]).distance(Totals(values, *b[:2]))
    return max(totals, relative_distance(a[2], b[2]))


def _marked_time(plan: Plan, rate: float) -> Floats:
    """The mean time, before it stops, that the process spends after a mark comes at `rate`."""
    process, size = plan.process, len(plan.process.state)
    marks = np.flatnonzero(~process.instant & ~process.stop)
    source = np.concatenate([process.source, marks, process.source + size])
    order = np.argsort(source, kind="stable")

    def moves(unmarked: np.ndarray, mark: object, marked: np.ndarray | None = None) -> np.ndarray:
        middle = np.broadcast_to(np.asarray(mark), len(marks))
        return np.concatenate([unmarked, middle, unmarked if marked is None else marked])[order]

    copies: dict[str, Any] = {
        name: np.tile(getattr(process, name), 2)
        for name in ("state", "race", "instant", "paused", "opening", "stop")
    }
    for name in ("edge", "factor", "term", "fires"):
        copies[name] = moves(getattr(process, name), -1)
    doubled = Process(
        **copies,
        first=source[order].searchsorted(np.arange(2 * size + 1)),
        target=moves(process.target, marks + size, process.target + size),
        carries=moves(process.carries, process.race[marks] > 0),
        races=process.races,
        initial=process.initial,
    )
    kernel = make_kernel(replace(plan, process=doubled, weight=moves(plan.weight[0], rate)[None]))
    time, _ = kernel.spread(kernel.visits(kernel.classes()))
    return time[:, size:].sum(axis=1)
