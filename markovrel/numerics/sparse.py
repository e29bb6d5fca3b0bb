"""Stationary vectors and occupancy times of one large sparse chain.

A chain is given by `rates`, a CSR array of non-negative flows between states, whose diagonal is
ignored. Every entry of a result, however small, has a relative error below 1e-9. The methods are
tried from the cheapest on:

1. elimination, if the chain is small or banded as it stands;
2. Gauss-Seidel, which is given up as soon as it stalls;
3. elimination in a better order, if that keeps the factor sparse, as on grids in two dimensions;
4. multilevel aggregation, for chains that are nearly decomposable or slow to cross;
5. elimination with a budget of minutes.

Importing this module imports numba.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from markovrel.errors import AccuracyError
from markovrel.numerics.elimination import Floats
from markovrel.numerics.sparse_elimination import band_work, eliminate, good_order
from markovrel.numerics.sparse_iteration import Indices, gauss_seidel, parts
from markovrel.numerics.sparse_multilevel import multilevel

Mask = NDArray[np.bool_]

# Budgets of work, in multiply-adds; a sweep takes one for each edge.
_SMALL_WORK, _BAND_WORK_PER_EDGE = 1e6, 100
_MODEST_WORK, _MODEST_WORK_PER_EDGE = 1e8, 1000
_UTMOST_WORK = 2e11
_SWEEPS, _CYCLES = 400, 800


def stationary(rates: csr_array) -> Floats:
    """The stationary vector of an irreducible chain."""
    return _balance(rates, None)


def occupancy(rates: csr_array, leak: Floats, inflow: Floats, within: Mask | None = None) -> Floats:
    """Solve x (D - rates) = inflow, where D holds the total outflows, leak included.

    x is the mean time in each state until the chain is left. A state that is not `within` the
    chain counts as outside. A way out must be reachable from each state that the inflow reaches.

    Iterating on these equations would take as many sweeps as the chain makes steps before it is
    left. So the outside becomes one more state, which sends the chain back in at once, and x is
    the stationary vector of that *renewed* chain.
    """
    size = len(inflow)
    within = np.ones(size, bool) if within is None else within
    x = np.zeros(size)
    if not inflow[within].any():
        return x
    chain = _renewed(rates, leak, inflow, within)
    outside = chain.shape[0] - 1
    reached = csgraph.breadth_first_order(chain, outside, return_predecessors=False)
    if len(reached) <= outside:
        states, within = np.flatnonzero(within), np.zeros(size, bool)
        within[states[reached[1:]]] = True
        chain, outside = _renewed(rates, leak, inflow, within), len(reached) - 1
    x[within] = _balance(chain, outside)[:-1]
    return x


def _balance(rates: csr_array, unit: int | None) -> Floats:
    """The stationary vector, adding up to 1 or else equal to 1 in the state `unit`."""
    budget = _SMALL_WORK + _BAND_WORK_PER_EDGE * rates.nnz
    if band_work(rates, budget) <= budget and (exact := eliminate(rates, unit=unit)) is not None:
        return exact
    x, settled = gauss_seidel(rates, _SWEEPS)
    if not settled:
        budget = _MODEST_WORK + _MODEST_WORK_PER_EDGE * rates.nnz
        if (exact := _reorder_and_eliminate(rates, unit, budget)) is not None:
            return exact
        x, settled = multilevel(rates, x, _CYCLES)
    if settled and (scaled := rescaled(x, unit)) is not None:
        return scaled
    if (exact := _reorder_and_eliminate(rates, unit, _UTMOST_WORK)) is not None:
        return exact
    raise AccuracyError(
        f"the chain of {rates.shape[0]:,} states is too densely linked for elimination, and "
        "iteration on it does not converge; merge states that behave alike, or use `simulate`"
    )


def rescaled(x: Floats, unit: int | None) -> Floats | None:
    """An iteration's result as `_balance` gives it, or None if `unit` is lost in underflow."""
    if unit is None:
        return x / x.sum()
    return x / x[unit] if x[unit] > 1e-305 * x.max() else None


def _reorder_and_eliminate(rates: csr_array, unit: int | None, budget: float) -> Floats | None:
    order = good_order(rates, budget)
    return None if order is None else eliminate(rates, order=order, unit=unit, budget=budget)


def _renewed(rates: csr_array, leak: Floats, inflow: Floats, within: Mask) -> csr_array:
    """The chain on the states `within`, with the outside as its last state."""
    size = np.count_nonzero(within) + 1
    number = np.where(within, np.cumsum(within) - 1, size - 1).astype(np.uint32)
    vectors = np.ascontiguousarray(leak, float), np.ascontiguousarray(inflow, float)
    starts, targets, flows = _renew(*parts(rates), *vectors, number, size - 1)
    return csr_array((flows, targets.view(np.int32), starts.view(np.int32)), shape=(size, size))


@njit(cache=True)
def _renew(
    starts: Indices,
    targets: Indices,
    rates: Floats,
    leak: Floats,
    inflow: Floats,
    number: Indices,
    outside: int,
) -> tuple[Indices, Indices, Floats]:
    room = len(rates) + 2 * outside
    new_starts = np.zeros(outside + 2, np.uint32)
    new_targets, flows = np.empty(room, np.uint32), np.empty(room)
    count, one = np.uint64(0), np.uint64(1)
    for i in range(len(number)):
        if number[i] == outside:
            continue
        lost = leak[i]
        for p in range(starts[i], starts[i + 1]):
            j = number[targets[p]]
            if j == outside:
                lost += rates[p]
            elif rates[p] > 0:
                new_targets[count], flows[count] = j, rates[p]
                count += one
        if lost > 0:
            new_targets[count], flows[count] = outside, lost
            count += one
        new_starts[number[i] + 1] = count
    for i in range(len(number)):
        if number[i] != outside and inflow[i] > 0:
            new_targets[count], flows[count] = number[i], inflow[i]
            count += one
    new_starts[outside + 1] = count
    return new_starts, new_targets[:count], flows[:count]
