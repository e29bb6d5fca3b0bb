"""Picks the method for a question, and runs it over a batch of points.

A *question* maps a plan to arrays whose first axis is the plan's points. Where clocks have to be
fitted, it is asked again with fits of growing order, and the change gives the error estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovrel.errors import AccuracyError, warn_accuracy
from markovrel.model.numbers import Ints
from markovrel.model.values import Values
from markovrel.numerics.elimination import Floats
from markovrel.solver.blocks import find_blocks
from markovrel.solver.dense_kernel import DenseKernel
from markovrel.solver.kernel import Kernel, TooStiff
from markovrel.solver.periods import InfiniteStay
from markovrel.solver.plan import (
    FIRST_ORDER,
    MAX_FITTED_NODES,
    Plan,
    Request,
    make_plans,
    too_large,
)

Arrays = tuple[Floats, ...]
Question = Callable[[Plan], Arrays]
Distance = Callable[[Values, Arrays, Arrays], float]

DENSE_NODES = 800
DENSE_BLOCK = 300
_DENSE_CELLS = 1_000_000  # numbers in one array for a chunk of points
_LAST_ORDER = 256
_CLOSE_ENOUGH = 1e-7
_MOST_SERIES_WORK = 2e6  # finer fits have faster phases; beyond this one more order takes minutes


class Answer(NamedTuple):
    """The arrays for all points, and the largest error estimate of a fit (0 if there is none)."""

    arrays: Arrays
    error: float


def is_small(plan: Plan) -> bool:
    """Whether the dense, batched kernel suits a plan."""
    process = plan.process
    if len(process.state) > DENSE_NODES:
        return False
    if len(process.state) <= DENSE_BLOCK or len(process.races) == 1:
        return True
    return all(
        stack.running <= DENSE_BLOCK for stack in find_blocks(process, plan.values.model).stacks
    )


def make_kernel(plan: Plan) -> Kernel:
    """The kernel of a plan. A large one has one point."""
    if is_small(plan):
        return DenseKernel(plan)
    from markovrel.solver.sparse_kernel import SparseKernel

    return SparseKernel(plan)


def ask(values: Values, request: Request, question: Question, distance: Distance) -> Answer:
    """Answer a question at each point. `distance` says how far apart two of its answers are."""
    try:
        return _ask(values, request, question, distance)
    except TooStiff:
        return _ask(values, replace(request, expand=True), question, distance)
    except InfiniteStay:  # it may lie behind a rate of 0
        return _ask(values, replace(request, prune=True), question, distance)


def _ask(values: Values, request: Request, question: Question, distance: Distance) -> Answer:
    parts, worst, warning = [], 0.0, ""
    for points, plan in _chunks(values, request):
        if plan.fitted:
            arrays, error, order = _refine(plan, question, distance)
            if error >= worst:
                worst, warning = error, _approximate(plan, order, error)
        else:
            arrays = question(plan)
        parts.append((points, arrays))
    if warning:
        warn_accuracy(warning)
    if len(parts) == 1:
        return Answer(parts[0][1], worst)
    whole = tuple(np.empty((values.size, *array.shape[1:])) for array in parts[0][1])
    for points, arrays in parts:
        for total, array in zip(whole, arrays, strict=True):
            total[points] = array
    return Answer(whole, worst)


def fitted_names(plan: Plan) -> str:
    """The clocks that a plan fits, for a message."""
    return " and ".join(plan.values.model.clock_name(clock) for clock in sorted(plan.fitted))


def _chunks(values: Values, request: Request) -> Iterator[tuple[Ints, Plan]]:
    for points, plan in make_plans(values, request):
        size = max(1, _DENSE_CELLS // len(plan.process.state) ** 2) if is_small(plan) else 1
        if len(points) <= size:
            yield points, plan
            continue
        for chunk in np.array_split(np.arange(len(points)), -(-len(points) // size)):
            yield points[chunk], plan.take(chunk)


def _refine(first: Plan, question: Question, distance: Distance) -> tuple[Arrays, float, int]:
    """The answer with the best fits that are affordable, its error estimate, and their order."""
    values = first.values
    # A fixed delay is fitted by an Erlang law, whose error is a series in 1/order.
    extrapolate = all(values.law(clock).variance[0] == 0 for clock in first.fitted)
    raw = best = question(first)
    order, changes = FIRST_ORDER, [0.0]
    while order < _LAST_ORDER and (len(changes) < 3 or max(changes[-2:]) > _CLOSE_ENOUGH):
        plan = first.refit(2 * order)
        optional = len(changes) >= 3
        if plan is None or (optional and _series_work(plan) > _MOST_SERIES_WORK):
            break
        try:
            fine = question(plan)
        except AccuracyError:
            if optional:
                break
            raise
        order, coarse, previous = 2 * order, raw, best
        raw = best = fine
        if extrapolate:
            best = tuple(_richardson(a, b) for a, b in zip(coarse, raw, strict=True))
        changes.append(distance(values, previous, best))
    if len(changes) < 3:
        raise too_large(f"{fitted_names(first)} must be fitted by phases", MAX_FITTED_NODES)
    # Twice the last change covers convergence as slow as 1/√order. The change before it guards
    # against two orders that agree by chance.
    return best, max(2 * changes[-1], changes[-2] / 2, _CLOSE_ENOUGH), order


def _series_work(plan: Plan) -> float:
    """For the worst large block: its nodes, times the steps of its fastest rate in a period."""
    process, work = plan.process, 0.0
    if len(process.races) > 1:
        fastest = plan.weight[0, process.carries].max(initial=0)
        for stack in find_blocks(process, plan.values.model).stacks:
            if stack.running > DENSE_BLOCK:
                period = min(plan.values.law(clock).mean[0] for clock in stack.clocks)
                work = max(work, stack.running * fastest * period)
    return work


def _richardson(coarse: Floats, fine: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        better = 2 * fine - coarse
    return np.where(np.isfinite(better) & (better * np.sign(fine) > 0), better, fine)


def _approximate(plan: Plan, order: int, error: float) -> str:
    return (
        f"the result is approximate, with an estimated error of {error:.1e}: clocks that are not "
        f"phase-type overlap, so {fitted_names(plan)} had to be fitted, with up to {order} phases; "
        "simulate() gives an independent check"
    )
