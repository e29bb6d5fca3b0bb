"""Iteration towards the stationary vector of a large chain, with a test that it has arrived.

A *sweep* maps a vector to a better one. A small change in a sweep proves nothing, since mass may
take 1e12 sweeps to cross between two groups of states. So a vector has two *lanes*, shape (n, 2).
Lane 1 is lane 0 with each entry multiplied by a random factor, and the sweeps must bring the two
together again, which they can only do if mass moves freely between all states. The number of
sweeps that this takes also bounds how far a small change can be from the limit.

Sweeps come in *rounds*. Each round ends with the combination of its vectors that changes least
(reduced rank extrapolation).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.sparse import csr_array

from markovrel.numerics.elimination import Floats

Indices = NDArray[np.uint32]
Advance = Callable[[Floats], None]

SCALE = 1e100  # of the largest entries, so that all that a normalized float can hold is in range
_TINY = 1e-230  # smaller entries round to 0 in the result

_ERROR = 3e-10  # on the bound, which is some twenty times the usual error
_GAP = 1e-9  # between the lanes
_DRIFT = 100.0  # a lane that grows by more has washed the random factors out
_FIRST_ROUND, _ROUND = 4, 10
_SAMPLE = 512  # states from which the combination is found


def parts(rates: csr_array) -> tuple[Indices, Indices, Floats]:
    """The arrays of a matrix, in the one form that the kernels are compiled for.

    Unsigned indices spare the compiled loops a test for negative ones.
    """
    return (
        np.ascontiguousarray(rates.indptr, np.int32).view(np.uint32),
        np.ascontiguousarray(rates.indices, np.int32).view(np.uint32),
        np.ascontiguousarray(rates.data, np.float64),
    )


def settle(advance: Advance, start: Floats, patience: int) -> tuple[Floats, bool]:
    """Iterate from `start`, and say whether each entry is now good to a relative 1e-9.

    `advance(vectors)` sets each of vectors[1:], shape (n, 2), to a sweep of the one before it.
    The iteration gives up as soon as it seems to need more than `patience` sweeps.
    """
    size = len(start)
    random = np.random.default_rng(size)
    sample = (2 * random.integers(size, size=(_SAMPLE, 1)) + np.arange(2)).ravel()
    vectors = np.empty((_ROUND + 1, size, 2))
    x = vectors[0]
    x[:, 0] = x[:, 1] = start
    anchor = np.zeros(size)
    sweeps, length, reach, best = 0, _FIRST_ROUND, 0.0, math.inf
    misses: list[tuple[int, float]] = []
    while True:
        advance(vectors[: length + 1])
        sweeps, reach, last = sweeps + length, reach + length, vectors[length]
        change, gap, drift = _compare(vectors[length - 1], last, anchor)
        shaken = drift < _DRIFT
        miss = max(change * reach / _ERROR, gap / _GAP if shaken else math.inf)
        if miss <= 1:
            return last[:, 0].copy(), True
        best = min(best, miss) if shaken else math.inf
        misses.append((sweeps, best))
        if not math.isfinite(change + gap) or _forecast(misses, patience) > patience:
            return last[:, 0].copy(), False

        gain = 1.0
        if change < 0.5 and length > 2:
            flat = vectors[: length + 1].reshape(length + 1, -1)
            weights, gain = _combination(flat[:, sample])
            reach += abs(weights @ np.arange(1, length + 1) - length)
            np.matmul(weights, flat[1:], out=flat[0])
            _keep_positive(flat[0], flat[length])
        else:
            x[:] = last
        if not shaken:
            anchor, reach = x[:, 0].copy(), 0.0
            x[:, 1] = anchor * (0.5 + random.random(size))
            x[anchor < _TINY, 1] = SCALE  # there may be a second peak beyond the underflow
        length = _next_length(vectors[max(length - 2, 0) : length + 1], sample, miss * gain)


def _combination(vectors: Floats) -> tuple[Floats, float]:
    """Weights for vectors[1:], adding up to 1, and the factor by which they cut the change."""
    changes = np.diff(vectors, axis=0) / (vectors[-1] + _TINY)
    norms = np.sqrt(np.einsum("ij,ij->i", changes, changes)) + 1e-150
    changes /= norms[:, None]
    weights = np.linalg.solve(changes @ changes.T + 1e-14 * np.eye(len(norms)), norms[-1] / norms)
    weights *= norms[-1] / norms
    total = weights.sum()
    if not total > 1:  # rounding has spoiled it: the last vector alone would do better
        return np.eye(len(norms))[-1], 1.0
    return weights / total, 1 / math.sqrt(total)


def _next_length(vectors: Floats, sample: NDArray[np.int64], miss: float) -> int:
    """A round that is just long enough to finish, at the pace of the last two sweeps."""
    if len(vectors) < 3 or miss == math.inf:
        return _ROUND
    latest = vectors.reshape(3, -1)[:, sample]
    before, after = np.abs(np.diff(latest, axis=0) / (latest[-1] + _TINY)).sum(axis=1)
    if not 0 < after < before:
        return _ROUND
    return min(max(math.ceil(math.log(miss) / math.log(before / after)), 1), _ROUND)


def _forecast(misses: list[tuple[int, float]], patience: int) -> float:
    """The sweeps needed in all, at the pace of the latter half of those so far."""
    (then, before), (now, after) = misses[len(misses) // 2], misses[-1]
    if now < patience / 8 or then == now:
        return now
    if before == math.inf or after == math.inf:
        return 3 * now
    pace = math.log(before / after) / (now - then)
    return now + math.log(after) / pace if pace > 0 else math.inf


@njit(cache=True, error_model="numpy")
def _compare(before: Floats, x: Floats, anchor: Floats) -> tuple[float, float, float]:
    """Lane 0's largest relative change, and the spreads of lane 1 and `anchor` relative to it."""
    change, low, high, least, most, total = 0.0, np.inf, 0.0, np.inf, 0.0, 0.0
    for i in range(len(x)):
        total += x[i, 0] + x[i, 1]
        if x[i, 0] > _TINY or x[i, 1] > _TINY:
            inverse = 1 / max(x[i, 0], 1e-3 * _TINY)
            change = max(change, abs(x[i, 0] - before[i, 0]) * inverse)
            low, high = min(low, x[i, 1] * inverse), max(high, x[i, 1] * inverse)
            if x[i, 0] > _TINY:
                least, most = min(least, anchor[i] * inverse), max(most, anchor[i] * inverse)
    if not 0 < total < np.inf:
        return np.nan, np.nan, np.nan
    return min(change, 1e100), min(high / low - 1, 1e100), most / least


@njit(cache=True)
def _keep_positive(x: Floats, last: Floats) -> None:
    for i in range(len(x)):
        x[i] = max(x[i], 0.1 * last[i])


def gauss_seidel(rates: csr_array, first: int, patience: int) -> tuple[Floats, bool]:
    """`settle` by symmetric Gauss-Seidel sweeps, starting with all mass in the state `first`."""
    size = rates.shape[0]
    starts, sources, flows, stay = _split(*parts(rates))
    carry = np.empty((size, 2))
    source = [SCALE / stay[first]]

    def advance(vectors: Floats) -> None:
        _relax(starts[size:], sources, flows, stay, carry, vectors[0], vectors[1], True)
        if source:  # the first state's own mass is overwritten before anything reads it
            carry[first] += source.pop()
        for x in vectors[1:]:
            _relax(starts, sources, flows, stay, carry, x, x, False)
            _relax(starts[size:], sources, flows, stay, carry, x, x, True)

    start = np.zeros(size)
    start[first] = SCALE
    return settle(advance, start, patience)


@njit(cache=True, error_model="numpy")
def _split(starts: Indices, targets: Indices, rates: Floats) -> tuple:
    """Sort the edges by target: rows 0 to n - 1 come from earlier states, n to 2n - 1 from later.

    Also gives the mean stay in each state.
    """
    size = np.uint32(len(starts) - 1)
    ends, stay = np.zeros(2 * size + 2, np.uint32), np.empty(size)
    for i in range(size):
        for p in range(starts[i], starts[i + 1]):
            j = targets[p]
            ends[np.uint32(j + size * (j < i) + 2)] += j != i
    for row in range(1, len(ends)):
        ends[row] += ends[row - 1]
    sources, flows = np.empty(ends[-1], np.uint32), np.empty(ends[-1])
    for i in range(size):
        total = 0.0
        for p in range(starts[i], starts[i + 1]):
            j = targets[p]
            if j != i:
                row = np.uint32(j + size * (j < i) + 1)
                place = ends[row]
                sources[place], flows[place], ends[row] = i, rates[p], place + 1
                total += rates[p]
        stay[i] = 1 / total
    return ends[:-1], sources, flows, stay


@njit(cache=True, fastmath={"contract"})
def _relax(
    starts: Indices,
    sources: Indices,
    flows: Floats,
    stay: Floats,
    carry: Floats,
    x: Floats,
    out: Floats,
    backward: bool,
) -> None:
    """Half a sweep: balance each state's outflow with its inflow.

    The inflow from the states not yet passed is in `carry`, from the half-sweep before, so a
    whole sweep reads each edge once.
    """
    size, one = len(stay), np.uint64(1)
    lanes = x.reshape(-1)
    for step in range(size):
        i = np.uint64(size - 1 - step if backward else step)
        a = b = 0.0
        for p in range(starts[i], starts[i + one]):
            j = np.uint64(sources[p]) << one
            a += flows[p] * lanes[j]
            b += flows[p] * lanes[j + one]
        out[i, 0], out[i, 1] = (a + carry[i, 0]) * stay[i], (b + carry[i, 1]) * stay[i]
        carry[i, 0], carry[i, 1] = a, b
