"""The state of a small Markov chain at any times, with a small relative error in every entry.

A time is split into a remainder and a sum of powers of 2. A Poisson series takes the initial
vector through the remainder, and the repeated squares of one transition matrix take it through
the rest. Nothing is subtracted, and the work grows with the logarithm of the time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from markovrel.numerics.elimination import Floats
from markovrel.numerics.expm import expm, uniformize


class TooHard(Exception):
    """The work or the memory that a method needs is beyond reason."""


class Readings(NamedTuple):
    """Weighted sums at T times, (T, K), and an estimate of their error for weights of size 1."""

    values: Floats
    error: float = 0.0


# Sorted times, and whether the integrals up to them are wanted -> the readings.
Reader = Callable[[Floats, bool], Readings]

SAME_TIME = 2e-14  # relative; 3 × 0.1 and 0.3 are the same instant
UNDERFLOW = 38.0  # standard deviations beyond which Poisson probabilities are 0 in floats


def poisson_window(mean: float, deviations: float) -> tuple[int, int]:
    """The counts, from the first up to the second, that matter to so many standard deviations."""
    reach = deviations * mean**0.5
    return int(max(0, mean - reach)), int(mean + reach + deviations**2 / 4) + 1


def poisson_terms(means: Floats, low: int, high: int) -> Floats:
    """The Poisson probabilities, (T, high - low), of the counts in a window that holds them all."""
    counts, means = np.arange(low + 1.0, high), means[:, None]
    # Products of ratios from the mode outwards neither overflow nor lose digits.
    terms = np.ones((len(means), high - low))
    terms[:, 1:] = np.cumprod(np.minimum(means / counts, 1), axis=1)
    terms[:, -2::-1] *= np.cumprod(counts[::-1] / np.maximum(means, counts[::-1]), axis=1)
    return terms / terms.sum(axis=1, keepdims=True)


class SmallChain:
    """A chain with dense `rates`, (n, n), which are the step probabilities if it is `discrete`.

    The times of a discrete chain are whole numbers, and its integrals are sums over the steps
    before them.
    """

    def __init__(self, rates: Floats, start: Floats, *, discrete: bool) -> None:
        size = len(start)
        self._rates, self._discrete = rates, discrete
        self._squares: list[Floats] = []  # the transition matrices over unit × 2^level
        self._settled = False
        if discrete:
            self._q, self._unit, self._series = 1.0, 1.0, start[None]
            self._spent = [start]
            return
        q, step = uniformize(rates[None], np.zeros((1, size)))
        self._q = float(q[0]) or 1.0
        self._unit = 2.0 ** min(np.floor(np.log2(max(size / 8, 1) / self._q)), 1000)
        series = [start]
        for _ in range(poisson_window(self._q * self._unit, 10)[1] + size):
            series.append(series[-1] @ step[0, :size, :size])
        self._series = np.array(series)
        self._spent = [self._begin(np.array([self._unit]), True)[0]]

    def reader(self, weights: Any) -> Reader:
        """Reads the sums of `weights`, (n, K), over the state probabilities."""
        return lambda times, integral: Readings(self._state(times, integral) @ weights)

    def _begin(self, times: Floats, integral: bool) -> Floats:
        """The probabilities, or their integrals, at times up to the unit."""
        series = self._series
        if integral:
            series = np.vstack([0 * series[0], np.cumsum(series[:-1], axis=0) / self._q])
        return poisson_terms(self._q * times, 0, len(series)) @ series

    def _state(self, times: Floats, integral: bool) -> Floats:
        parts = np.array_split(times, 1 + len(times) * len(self._series) // 2**20)
        return np.vstack([self._advance(part, integral) for part in parts])

    def _advance(self, times: Floats, integral: bool) -> Floats:
        rest = np.fmod(times, self._unit)
        x, left = self._begin(rest, integral), times - rest
        level, span = 0, self._unit
        while span <= left[-1]:
            square, spent = self._level(level)
            odd = np.fmod(left, 2 * span) >= span
            if odd.any():
                x[odd] = x[odd] @ square + spent if integral else x[odd] @ square
            level, span = level + 1, 2 * span
        return x

    def _level(self, level: int) -> tuple[Floats, Floats]:
        """The transition matrix over unit × 2^level, and the mean time in each state until then."""
        squares, spent = self._squares, self._spent
        if not squares:
            squares.append(self._first_matrix())
        while len(squares) <= level:
            square = last = squares[-1]
            if not self._settled:
                # Scaled up, tiny entries make no subnormal products, which are very slow.
                large = np.where(last > 1e-300, last * 2.0**500, 0.0)
                square = large @ large
                square /= square.sum(axis=1, keepdims=True)
                self._settled = len(squares) % 16 == 0 and np.allclose(square, last, 1e-15, 0)
            spent.append(spent[-1] + spent[-1] @ last)
            squares.append(square)
        return squares[level], spent[level]

    def _first_matrix(self) -> Floats:
        if not self._discrete:
            leak = np.zeros((1, len(self._rates)))
            return expm(self._rates[None], leak, np.array([[self._unit]]))[0, 0, :-1, :-1]
        step = self._rates + np.diag(~self._rates.any(axis=1))
        return step / step.sum(axis=1, keepdims=True)
