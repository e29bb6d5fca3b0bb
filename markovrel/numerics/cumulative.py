"""The running integral H(t) of a hazard h >= 0 that is known only as a function.

The time axis is cut into *panels*, on each of which a polynomial matches h to nearly the last
digit. Panels start as octaves and are halved until it does, which also locates jumps. Below the
first panel h is taken to be a power of t. The table ends where exp(−H) underflows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from markovrel.errors import ModelError, warn_accuracy

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

_NODES = 20
_END = 750.0  # exp(-_END) is 0
_OCTAVES = 1000  # times run from 2**-_OCTAVES to 2**_OCTAVES
_MOST_PANELS = 50_000


@cache
def _tables() -> tuple[Floats, Floats, Floats]:
    """Nodes on [0, 1], and the maps from values there to the Chebyshev series of h and of its
    running mean. The ends are nodes, so that no jump can hide beside them."""
    x = chebyshev.chebpts2(_NODES)
    fit = np.linalg.inv(chebyshev.chebvander(x, _NODES - 1))
    inner, weights = legendre.leggauss(_NODES)
    before = (x[:, None] + 1) * (inner + 1) / 2 - 1
    means = weights / 2 @ chebyshev.chebvander(before, _NODES - 1)
    return (x + 1) / 2, fit.T, (fit @ means @ fit).T


class Cumulative:
    """A table of H for the hazard `function`, which maps an array of times to an array."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function
        self._budget = _MOST_PANELS
        with np.errstate(all="ignore"):
            low, high, values = self._panels(*self._span())
            _, to_series, to_mean = _tables()
            self._series, self._means = (values @ to_series).T, (values @ to_mean).T
            self._low, self._width = low, high - low
            first, second = values[0, 0] * low[0], values[0, -1] * high[0]
            self._power = np.log(second / first) / np.log(high[0] / low[0]) if first > 0 else 1.0
        if not self._power > 1e-3:
            raise ModelError(
                "the integral of the hazard is infinite at t = 0; it must grow more slowly than 1/t"
            )
        areas = self._width * self._means.sum(axis=0)
        self._totals = np.cumsum(np.append(first / self._power, areas.clip(0)))
        self._values, self._end = values, high[-1]
        if self._budget < 0:
            warn_accuracy("the hazard is too rough to integrate to full accuracy")

    def _span(self) -> tuple[int, int]:
        """The octaves from where H is negligible to where, by a rough sum, it is large."""
        low, high = -64, 32
        while True:
            t = 2.0 ** np.arange(low, high + 1)
            areas = np.nan_to_num(self._function(t) * t, nan=0.0).clip(0, 1e6)
            if areas[0] > 1e-25 and low > -_OCTAVES:
                low = max(2 * low, -_OCTAVES)
            elif areas.sum() < 4 * _END and high < _OCTAVES:
                high = min(4 * high, _OCTAVES)
            else:
                return low, low + 1 + int(np.searchsorted(np.cumsum(areas[1:-1]), 4 * _END))

    def _panels(self, first: int, last: int) -> tuple[Floats, Floats, Floats]:
        """The ends of the panels, in order, and the values of h on each."""
        nodes, to_series, to_mean = _tables()
        edges = 2.0 ** np.arange(first, last + 1)
        low, high = edges[:-1], edges[1:]
        kept = np.empty((0, 3 + _NODES))  # the ends, the area, the values
        while len(low):
            t = low[:, None] + (high - low)[:, None] * nodes
            t[:, 0], t[:, -1] = np.nextafter(low, np.inf), np.nextafter(high, 0)
            values = self._function(t.ravel()).reshape(t.shape)
            valid = (values >= 0) & (values < 1e300)
            clean = np.where(valid, values, 0.0)
            error = np.abs(clean @ to_series[:, -3:]).max(axis=1)
            area = (high - low) * (clean @ to_mean.sum(axis=1))
            # Rounding the times makes noise in proportion to the slope.
            noise = 1e-15 * np.ptp(clean, axis=1) * np.minimum(high / (high - low), 1e6)
            smooth = (error <= 2e-14 * clean.min(axis=1) + noise) & (area < 2 * _END)
            smooth &= clean.max(axis=1) <= 1e3 * clean.min(axis=1)
            smooth |= clean.max(axis=1) * (high - low) < 1e-200
            smooth &= valid.all(axis=1)
            self._budget -= len(low)
            narrow = high - low <= 2e-15 * high
            done = smooth | narrow | ~valid.any(axis=1) | (self._budget < 0)
            kept = np.vstack([kept, np.column_stack([low, high, area, values])[done]])
            kept = kept[np.argsort(kept[:, 0])]
            beyond = np.cumsum(kept[:, 2]) > _END
            end = kept[beyond, 1][0] if beyond.any() else np.inf
            kept = kept[kept[:, 0] < end]
            low, high = low[~done & (low < end)], high[~done & (low < end)]
            middle = (low + high) / 2
            low, high = np.append(low, middle), np.append(middle, high)
            if not len(low) and end == np.inf and last < _OCTAVES and (kept[:, 3:] < 1e300).all():
                edges = 2.0 ** np.arange(last, min(last + 32, _OCTAVES) + 1)
                low, high, last = edges[:-1], edges[1:], last + len(edges) - 1
        return self._usable(kept[:, 0], kept[:, 1], kept[:, 2], kept[:, 3:])

    def _usable(
        self, low: Floats, high: Floats, area: Floats, values: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The panels up to the first bad value, which is an error if the delay can last so long."""
        bad = ~((values >= 0) & (values < 1e300))
        if not bad.any():
            return low, high, values
        panel, node = np.argwhere(bad)[0]
        if panel == 0 or area[:panel].sum() < 25:
            shown = np.flatnonzero(bad.all(axis=1) & (low >= min(max(low[panel], 1), low[-1])))
            if len(shown) and bad[panel + 1 : shown[0]].all():  # an age that is easier to read
                panel, node = shown[0], 0
            raise ModelError(
                f"the hazard at t = {low[panel]:.6g} is {values[panel, node]:.6g}; "
                "it must be a finite number, 0 or more"
            )
        return low[:panel], high[:panel], values[:panel]

    def _locate(self, t: Floats) -> tuple[Ints, Floats]:
        panel = (np.searchsorted(self._low, t, side="right") - 1).clip(0)
        offset = (t - self._low[panel]).clip(0, self._width[panel])
        return panel, offset

    def _sum(self, series: Floats, panel: Ints, offset: Floats) -> Floats:
        x = 2 * offset / self._width[panel] - 1
        return chebyshev.chebval(x, series[:, panel], tensor=False).clip(0)

    def _head(self, t: Floats) -> Floats:
        return self._totals[0] * (np.minimum(t, self._low[0]) / self._low[0]) ** self._power

    @property
    def _ends(self) -> bool:
        """Whether the delay is certain to be over at the end of the table."""
        return bool(self._end < 2.0**_OCTAVES or self._totals[-1] > _END)

    def integral(self, t: Floats) -> Floats:
        """H at the times `t`."""
        panel, offset = self._locate(t)
        inside = self._totals[panel] + offset * self._sum(self._means, panel, offset)
        if self._ends:
            inside[t >= self._end] = np.inf
        return np.where(t < self._low[0], self._head(t), inside)

    def rate(self, t: Floats) -> Floats:
        """h at the times `t`."""
        with np.errstate(all="ignore"):
            head = self._values[0, 0] * (t / self._low[0]) ** round(self._power - 1, 13)
        return np.where(t < self._low[0], head, self._sum(self._series, *self._locate(t)))

    def inverse(self, levels: Floats) -> Floats:
        """The times at which H reaches `levels`; infinite where it never does."""
        panel = (np.searchsorted(self._totals, levels) - 1).clip(0, len(self._low) - 1)
        rest, width = levels - self._totals[panel], self._width[panel]
        with np.errstate(all="ignore"):
            offset = width * np.nan_to_num(rest / np.diff(self._totals)[panel]).clip(0, 1)
            todo = np.arange(len(levels))
            for _ in range(40):  # Newton's method; h is smooth and tame within a panel
                at, before = panel[todo], offset[todo]
                miss = before * self._sum(self._means, at, before) - rest[todo]
                step = np.nan_to_num(miss / self._sum(self._series, at, before))
                offset[todo] = (before - step).clip(0, width[todo])
                todo = todo[np.abs(offset[todo] - before) > 1e-7 * width[todo]]
                if not len(todo):
                    break
            head = self._low[0] * (levels / self._totals[0]) ** (1 / self._power)
        result = np.where(levels < self._totals[0], head, self._low[panel] + offset)
        return np.where(levels > self._totals[-1], self._end if self._ends else np.inf, result)

    def jumps(self) -> Floats:
        """The times at which h jumps."""
        before, after = self._values[:-1, -1], self._values[1:, 0]
        across = np.abs(after - before) > 1e-9 * (after + before)
        within = (self._width <= 4e-15 * self._low) & (np.ptp(self._values, axis=1) > 0)
        times = self._low[np.append(False, across) | within]
        return times[np.diff(times, prepend=0) > 1e-9 * times]

    def moments(self) -> Floats:
        """The mean and the variance of the delay."""
        cuts = self.inverse(np.arange(1.0, min(self._totals[-1], _END)))
        edges = np.unique(np.concatenate([[0], self._low, cuts, [self._end]]))
        nodes, weights = legendre.leggauss(_NODES)
        half = np.diff(edges)[:, None] / 2
        t, weights = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        with np.errstate(all="ignore"):
            survival = weights * np.exp(-self.integral(t))
            # In the end exp(-H) falls as t**-slope, and a moment exists only below that order.
            slope = self._values[-1, -1] * self._end
            last = self._end * np.exp(-self._totals[-1])
            if slope <= 1 + 1e-9 and self._totals[-1] < 2 * np.log(self._end):
                return np.array([np.inf, np.inf])
            mean = survival.sum() + (last / (slope - 1) if slope > 1 else 0.0)
            if slope <= 2 + 1e-9 and self._totals[-1] < 3 * np.log(self._end):
                return np.array([mean, np.inf])
            kept = survival > 0
            spread = (survival * self.rate(t) * (t - mean))[kept] @ (t - mean)[kept]
        return np.array([mean, spread - np.expm1(-self._totals[0]) * mean**2])
