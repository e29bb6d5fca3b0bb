"""Curves of a process with exact clocks, from the solution of its Markov renewal equation.

A slot of a race is filled at the rate that its channels give, convolved with the arrivals in
their entries. The nodes without a race are the equation's free states.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from markovrel.errors import AccuracyError
from markovrel.model.numbers import Ints, Mask
from markovrel.numerics.elimination import Floats
from markovrel.numerics.piecewise import Measures, distances
from markovrel.numerics.renewal import Renewal, Window
from markovrel.numerics.renewal_cycles import Cycles
from markovrel.numerics.renewal_events import Events
from markovrel.numerics.renewal_march import PATIENCE, March
from markovrel.numerics.renewal_readings import Gauge
from markovrel.numerics.transient import SAME_TIME, Reader, Readings, TooHard
from markovrel.solver.flows import Flows
from markovrel.solver.period_tables import Periods

_EARLIEST, _LATEST = 1e-2, 1e14  # against the shortest and the longest time scale
_EARLIER, _LATER = 1e-4, 1e40  # the factors from one window to the next
_LAST = 1e300
_FINEST = 1e-3  # against the earliest time
_CLOSE, _FINER = 4, 1e-11  # within so many finest panels of an event, go so much finer
_WEAK = 1e-6  # the strength of such an event
_SAFETY = 3  # times the roughness of the polynomials, for the error estimate
_FIRST_TRY = 60  # the work after which a march first looks for a rhythm


class RegenerativeCurves:
    """Solutions for windows of time: a main one, and others for extreme times."""

    def __init__(self, flows: Flows) -> None:
        self._flows, self._periods = flows, Periods(flows)
        self._earliest = _EARLIEST * float(self._periods.shortest)
        self._latest = _LATEST * float(self._periods.longest)
        self._solutions: dict[Window, _Solution | None] = {}

    def _window(self, number: int) -> Window:
        earliest = max(self._earliest * _EARLIER ** max(-number, 0), 1e-280)
        latest = math.exp(min(math.log(self._latest) + number * math.log(_LATER), 700))
        return Window(
            earliest, latest if number >= 0 else 2 * earliest / _EARLIER, _FINEST * earliest
        )

    def _solution(self, window: Window, time: float) -> _Solution:
        """That of the window or, if its far tails are too hard, of the part up to `time`."""
        enough = 4.0 ** math.ceil(math.log(max(time, 1e3 * window.earliest), 4) + 0.01)
        for option in (window, window._replace(latest=min(enough, window.latest))):
            if option not in self._solutions:
                self._solutions[option] = None
                with suppress(TooHard):
                    self._solutions[option] = _Solution(self._flows, self._periods, option)
            if (solution := self._solutions[option]) is not None:
                return solution
        raise TooHard

    def reader(self, weights: Any) -> Reader:
        """Reads the sums of `weights`, (slots, K), over the slots' rates or totals."""
        weights, gauges = csr_array(weights), dict[_Solution, Gauge]()

        def read_within(window: Window, times: Floats, integral: bool) -> tuple[Readings, Mask]:
            solution = self._solution(window, float(times[-1]))
            if solution not in gauges:
                gauges[solution] = solution.gauge(weights)
            return solution.read(gauges[solution], times, integral)

        def read(times: Floats, integral: bool) -> Readings:
            if times[-1] > _LAST:
                raise AccuracyError(
                    f"t is {times[-1]:.3g}, but general clocks are followed only up to {_LAST:.0e}"
                )
            logs = np.log(np.where(times > 0, np.maximum(times, 1e-280), self._earliest))
            numbers = np.ceil((logs - math.log(self._latest)) / math.log(_LATER)).clip(0)
            numbers -= np.ceil((logs - math.log(self._earliest)) / math.log(_EARLIER)).clip(0)
            values, errors = np.empty((len(times), weights.shape[1])), []
            for number in np.unique(numbers).astype(int).tolist():
                window, some = self._window(number), np.flatnonzero(numbers == number)
                found, close = read_within(window, times[some], integral)
                values[some], some = found.values, some[close]
                errors.append(found.error)
                if len(some):
                    window = window._replace(finest=window.finest * _FINER)
                    found = read_within(window, times[some], integral)[0]
                    values[some] = found.values
                    errors.append(found.error)
            return Readings(values, max(errors))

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
        rates.data[rates.col == rates.row + len(periods.entries)] = 0
        rates.eliminate_zeros()
        self.equation = Renewal(
            links, source, target, table.unfinished / total, rates, flows.start[nodes]
        )
        self.periods, self.window = periods, window
        self.courses: dict[bool, _Course] = {}

    def by_entry(self, weights: csr_array) -> tuple[Measures, Ints, Ints]:
        """The measure of each column of `weights` from each entry; then these two, by measure."""
        table, count = self.table, weights.shape[1]
        parts = coo_array(self.scale @ weights[table.slot])
        pairs, column = np.unique(table.entry[parts.row] * count + parts.col, return_inverse=True)
        matrix = csr_array((parts.data, (parts.row, column)), shape=(len(table.slot), len(pairs)))
        return table.measures.combine(matrix), *np.divmod(pairs, count)

    def gauge(self, weights: csr_array) -> Gauge:
        return Gauge(self.equation, *self.by_entry(weights), weights[self.free].toarray())

    def read(self, gauge: Gauge, times: Floats, integral: bool) -> tuple[Readings, Mask]:
        """The readings, and which times are too close to where a density is infinite."""
        sharp = gauge.pointwise and not integral
        if sharp not in self.courses:
            events = Events(self.equation, self.periods.breaks, self.periods.corners)
            self.courses[sharp] = _Course(March(self.equation, events, self.window, sharp=sharp))
        course = self.courses[sharp]
        values, error = course.read(gauge, times, integral)
        close = np.zeros(len(times), dtype=bool)
        if self.table.singular:
            gaps = course.gaps(times)
            close = (gaps < _CLOSE * self.window.finest) & (gaps > SAME_TIME * times)
        return Readings(values, max(self.error, _SAFETY * error)), close


class _Course:
    """A march, and its continuation by cycles if it is slow and has a rhythm."""

    def __init__(self, march: March) -> None:
        self.march, self.next_try = march, _FIRST_TRY
        self.cycles: Cycles | None = None

    def read(self, gauge: Gauge, times: Floats, integral: bool) -> Readings:
        self.reach(float(times[-1]))
        march, cycles = self.march, self.cycles
        early = times if cycles is None else times[times * (1 + SAME_TIME) < cycles.begin]
        late = times[len(early) :]
        asked = np.concatenate([[0], early, [march.now]]) if integral else early
        values = gauge.read(march.past, asked, SAME_TIME * asked, integral) if len(asked) else None
        error = march.errors(times[-1])[: 1 + march.sharp].max()
        parts = [] if values is None else [values[1:-1] - values[0] if integral else values]
        if cycles is not None and len(late):
            found = cycles.read(gauge, late, integral)
            parts.append(found.values + (values[-1] - values[0] if integral else 0))
            error = max(error, found.error)
        return Readings(np.vstack(parts), float(error))

    def gaps(self, times: Floats) -> Floats:
        """How far each time is from the nearest event that matters."""
        events = self.march.events
        marks = events.times.rows[events.strengths.rows > _WEAK]
        gaps = distances(np.append(marks, min(events.known, 2 * _LAST)), times)
        if self.cycles is None:
            return gaps
        return np.where(times < self.cycles.begin, gaps, self.cycles.gaps(times))

    def reach(self, time: float) -> None:
        march = self.march
        while march.now <= time * (1 + SAME_TIME):
            try:
                if self.cycles is None and self.worth_a_try(time):
                    self.next_try = 1.5 * march.work
                    self.cycles = Cycles(march, int(120 * march.work ** (1 / 3)))
                if self.cycles is not None:
                    self.cycles.prepare(time)
                    return
            except TooHard:
                self.cycles = None
            march.step()

    def worth_a_try(self, time: float) -> bool:
        march = self.march
        if not self.next_try < march.work < 1.4 * PATIENCE:
            return False
        edges = march.past.edges
        return time > 2 * march.now and march.now < 3 * edges[2 * len(edges) // 3]
