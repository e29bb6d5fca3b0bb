"""Curves of a process with exact clocks, from the solution of its Markov renewal equation.

A slot of a race is filled at the rate that its channels give, convolved with the arrivals in
their entries. The nodes without a race are the equation's free states.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from markovrel.model.numbers import Ints
from markovrel.numerics.elimination import Floats
from markovrel.numerics.piecewise import (
    TERMS,
    Kernels,
    Measures,
    evaluate,
    hits,
    locate,
    overlaps,
)
from markovrel.numerics.renewal import Past, Renewal, Window
from markovrel.numerics.renewal_march import March
from markovrel.numerics.transient import SAME_TIME, Reader, Readings
from markovrel.solver.flows import Flows
from markovrel.solver.period_tables import Periods

_EARLIEST, _LATEST = 1e-2, 1e14  # against the shortest and the longest time scale
_EARLIER, _LATER = 1e-4, 1e40  # the factors from one window to the next
_NUMBERS = 2_000_000  # in one array


class RegenerativeCurves:
    """Solutions for windows of time: a main one, and others for extreme times."""

    def __init__(self, flows: Flows) -> None:
        self._flows, self._periods = flows, Periods(flows)
        self._earliest = _EARLIEST * float(self._periods.shortest)
        self._latest = _LATEST * float(self._periods.longest)
        self._solutions = {0: _Solution(flows, self._periods, self._window(0))}

    def _window(self, number: int) -> Window:
        earliest = max(self._earliest * _EARLIER ** max(-number, 0), 1e-280)
        if number < 0:
            return Window(earliest, 2 * earliest / _EARLIER, 1e-7 * earliest)
        latest = math.exp(min(math.log(self._latest) + number * math.log(_LATER), 700))
        # What happens just after 0 happens again just after each fixed delay.
        return Window(earliest, latest, earliest * (1e-12 if len(self._periods.breaks) else 1e-7))

    def reader(self, weights: Any) -> Reader:
        """Reads the sums of `weights`, (slots, K), over the slots' rates or totals."""
        weights, readers = csr_array(weights), {}

        def read(times: Floats, integral: bool) -> Readings:
            logs = np.log(np.where(times > 0, np.maximum(times, 1e-280), self._earliest))
            numbers = np.ceil((logs - math.log(self._latest)) / math.log(_LATER)).clip(0)
            numbers -= np.ceil((logs - math.log(self._earliest)) / math.log(_EARLIER)).clip(0)
            parts = []
            for number in np.unique(numbers).astype(int).tolist():
                if number not in self._solutions:
                    window = self._window(number)
                    self._solutions[number] = _Solution(self._flows, self._periods, window)
                if number not in readers:
                    readers[number] = self._solutions[number].reader(weights)
                parts.append(readers[number](times[numbers == number], integral))
            values = np.empty((len(times), weights.shape[1]))
            values[np.argsort(numbers, kind="stable")] = np.vstack([part.values for part in parts])
            return Readings(values, max(part.error for part in parts))

        return read


class _Solution:
    """The equation of a process within one window, solved as far as it has been asked."""

    def __init__(self, flows: Flows, periods: Periods, window: Window) -> None:
        self.table = table = periods.table(window)
        racing = np.concatenate([np.append(b.running, b.paused) for b in flows.blocks])
        self.free = np.setdiff1d(np.arange(len(flows.state)), racing)
        nodes = np.append(periods.entries, self.free)
        # A clock's firing never carries its race on, so the periods end through `end` alone.
        ends = flows.end[:, nodes]
        ending = table.measures.masses().sum(axis=0) * ends.sum(axis=1)[table.slot]
        total = np.bincount(table.entry, ending, len(table.unfinished)) + table.unfinished
        self.error = max(table.error, float(np.abs(total - 1).max()))
        self.scale = diags_array(1 / total[table.entry])
        links, source, target = self.by_entry(ends)
        rates = coo_array(ends[self.free])
        equation = Renewal(
            links, source, target, table.unfinished / total, rates, flows.start[nodes]
        )
        self.march = March(equation, periods.breaks, window)

    def by_entry(self, weights: csr_array) -> tuple[Measures, Ints, Ints]:
        """The measure of each column of `weights` from each entry; then these two, by measure."""
        table, count = self.table, weights.shape[1]
        parts = coo_array(self.scale @ weights[table.slot])
        pairs, column = np.unique(table.entry[parts.row] * count + parts.col, return_inverse=True)
        matrix = csr_array((parts.data, (parts.row, column)), shape=(len(table.slot), len(pairs)))
        return table.measures.combine(matrix), *np.divmod(pairs, count)

    def reader(self, weights: csr_array) -> Reader:
        march, gauge = self.march, _Gauge(*self.by_entry(weights), weights[self.free])

        def read(times: Floats, integral: bool) -> Readings:
            while march.now <= times[-1] * (1 + SAME_TIME) and march.now < np.finfo(float).max:
                march.step()
            past = march.past
            if not integral:
                values = gauge.rates(past, times)
            else:
                values = gauge.totals(past, np.append(0, times))
                values = values[1:] - values[0]
            return Readings(values, max(self.error, march.error(times[-1])))

        return read


class _Gauge:
    """Reads K weighted sums off a solution."""

    def __init__(self, measures: Measures, entry: Ints, column: Ints, free: csr_array) -> None:
        self.measures, self.entry, self.free = measures, entry, free.toarray()
        self.columns = csr_array(
            (np.ones(len(column)), (np.arange(len(column)), column)), (len(column), free.shape[1])
        )

    def rates(self, past: Past, times: Floats) -> Floats:
        measures, slack = self.measures, SAME_TIME * times
        values = evaluate(past.levels, *locate(past.edges, times, slack)) @ self.free
        density = np.pad(measures.density, ((0, 0), (0, 1), (0, 0)))
        links = self._convolve(past, measures.edges, density, times)
        for panel in np.flatnonzero(measures.atoms.any(axis=1)):
            earlier = times - measures.edges[panel]
            arrivals = evaluate(past.unknowns, *locate(past.edges, earlier.clip(0), slack))
            links += arrivals[:, self.entry] * measures.atoms[panel] * (earlier >= -slack)[:, None]
        return values + links @ self.columns

    def totals(self, past: Past, times: Floats) -> Floats:
        levels = past.unknowns[:, :, past.atoms.shape[1] :] @ self.free
        spent = Measures(past.edges, levels, 0 * levels[:, 0]).below()
        values = evaluate(spent, *locate(past.edges, times, 0 * times))
        below = np.pad(self.measures.below(), ((0, 1), (0, 0), (0, 0)))
        below[-1, 0] = self.measures.masses().sum(axis=0)
        ages = np.append(self.measures.edges, np.finfo(float).max)
        return values + self._convolve(past, ages, below, times) @ self.columns

    def _convolve(self, past: Past, ages: Floats, coefficients: Floats, times: Floats) -> Floats:
        entries = past.atoms.shape[1]
        kernels = Kernels(coefficients, self.entry.searchsorted(np.arange(entries + 1)))
        if not len(self.entry):
            return np.zeros((len(times), 0))

        def some(times: Floats) -> Floats:
            terms = overlaps(ages, past.edges, times, 0 * times)
            values = terms.products @ past.unknowns[terms.past, :, :entries]
            struck = hits(ages, past.times, times, 0 * times, SAME_TIME * times)
            spikes = struck.values[:, :, None] * past.atoms[struck.past, None]
            count = len(times)
            return kernels.apply(terms, values, count) + kernels.apply(struck, spikes, count)

        each = (len(ages) + len(past.edges)) * TERMS * max(entries, 2 * TERMS)
        return _in_parts(some, times, each)


def _in_parts(function: Callable[[Floats], Floats], times: Floats, each: int) -> Floats:
    size = max(1, _NUMBERS // each)
    return np.vstack([function(times[i : i + size]) for i in range(0, len(times), size)])
