"""Solves a renewal equation panel by panel, choosing their lengths by the error.

A panel ends at an atom, and at any other event that it would not resolve. Between events panels
grow as fast as the solution allows. Where the events never thin out, the tolerance is relaxed as
the work grows, and the errors that this lets through are recorded.
"""

from __future__ import annotations

import numpy as np

from markovrel.numerics.elimination import Floats
from markovrel.numerics.piecewise import TERMS
from markovrel.numerics.renewal import POINTS, Past, Renewal, Window
from markovrel.numerics.renewal_events import SMOOTH, Events
from markovrel.numerics.transient import SAME_TIME

TOLERANCE = 2e-9
_RELATIVE = 1e-7  # for states that have been reached only rarely so far, where that is cheap
_FAINT = 0.02  # an atom below this share of the tolerance is spread over its panel
_PATIENCE = 1_500  # in units of work, which are about the cost of a panel of a small model


class _Growing:
    """An array to which rows are added."""

    def __init__(self, *shape: int) -> None:
        self._room, self._count = np.empty((16, *shape)), 0

    def add(self, row: Floats | float) -> None:
        if self._count == len(self._room):
            self._room = np.concatenate([self._room, self._room])
        self._room[self._count] = row
        self._count += 1

    @property
    def rows(self) -> Floats:
        return self._room[: self._count]


class March:
    """The solution from time 0 to `now`."""

    def __init__(self, equation: Renewal, breaks: Floats, window: Window) -> None:
        self.equation, self.window, self.events = equation, window, Events(equation, breaks)
        entries, size = equation.entries, equation.size
        self.now, self.work, self.level = 0.0, 0.0, np.zeros(size - entries)
        self._edges, self._errors, self._times = _Growing(), _Growing(), _Growing()
        self._unknowns, self._levels = _Growing(TERMS, size), _Growing(TERMS + 1, size - entries)
        self._atoms = _Growing(entries)
        self._edges.add(0.0)
        self._passed = np.zeros(size)  # by state: the amount so far
        self._width, self._last_event = window.earliest, 0.0
        self._order, self._calm = 2, 0  # panels end at events up to this order without a trial
        self._arrive()

    @property
    def past(self) -> Past:
        parts = self._edges, self._unknowns, self._levels, self._times, self._atoms
        return Past(*(part.rows for part in parts))

    @property
    def tolerance(self) -> float:
        return TOLERANCE * max(1, min(self.work / _PATIENCE, 1e3)) ** 6

    def error(self, time: float) -> float:
        """The largest estimated error of a panel up to `time`."""
        return float(self._errors.rows[: self._edges.rows.searchsorted(time, "right")].max())

    def step(self) -> None:
        """Add a panel."""
        now, events, failures = self.now, self.events, 0
        shortest = max(8 * SAME_TIME * now, self.window.finest)
        while True:
            end, count = self._end(max(self._width, shortest))
            x, levels, level = self._solve(end, count)
            errors, amounts = self.equation.errors(end - now, x, levels)
            error = float((errors / (1 + amounts)).max())
            excess = max(error / self.tolerance, self._relative(end, errors, amounts))
            if excess <= 1 or end - now <= 1.5 * shortest:
                break
            orders = events.orders[:count].min(axis=1, initial=SMOOTH)
            if count and self._order < orders.min() < SMOOTH and excess > 30:
                self._order, self._calm = int(orders.min()), 0
            else:
                # Failing again and again is the mark of a singularity at the start.
                failures += 1
                power = (1 / TERMS, 1 / 4, 1)[min(failures - 1, 2)]
                self._width = (end - now) * max(0.7 * excess**-power, 1e-3)
        growth = min(0.85 * max(excess, 1e-30) ** (-1 / TERMS), 4 if excess > 1e-4 else 10)
        if end - now <= 1.5 * shortest or now == self._last_event:
            growth = max(growth, 1.5)
        cut_short = self._width * (end - now < 0.9 * self._width and growth > 1)
        self._width = min(max((end - now) * growth, cut_short), 1e307)
        self._errors.add(error if end - now > 1.5 * shortest else 0.0)
        self._edges.add(end)
        self._unknowns.add(x[:, :, 0].T)
        self._levels.add(levels[:, :, 0].T)
        self._passed += amounts[:, 0]
        self.now, self.level = end, level[:, 0]
        events.drop(count)
        if len(events.times) and events.times[0] == end:
            self._arrive()

    def _arrive(self) -> None:
        masses, entries = self.events.take(), self.equation.entries
        self.level = self.level + masses[entries:]
        self._passed += masses
        self._last_event, self._calm = self.now, self._calm + 1
        if masses[:entries].any():
            self._times.add(self.now)
            self._atoms.add(masses[:entries])
        if self._calm % 4 == 0:
            self._order = max(self._order - 1, -1)

    def _end(self, width: float) -> tuple[float, int]:
        """Where a panel of about this width ends, and how many events it passes over."""
        events, end = self.events, min(self.now + width, np.finfo(float).max)
        near = int(events.times.searchsorted(min(self.now + 1.1 * width, end * 1.1), "right"))
        if not near:
            return end, 0
        masses = events.masses[:near]
        faint = _FAINT * self.tolerance * np.minimum(1e3 * self._passed, 1)
        stops = (masses > faint).any(axis=1) | (events.orders[:near].min(axis=1) <= self._order)
        count = int(stops.argmax()) if stops.any() else int(events.times.searchsorted(end))
        return float(events.times[count]) if count < near else end, count

    def _solve(self, end: float, count: int) -> tuple[Floats, Floats, Floats]:
        equation, events = self.equation, self.events
        stage = equation.stage(np.append(self._edges.rows, end), self._times.rows)
        inflow = equation.inflow(stage, self._unknowns.rows, self._atoms.rows)
        if count:
            inflow += events.masses[:count].T @ (
                events.times[:count, None] - self.now <= stage.width * POINTS[1:]
            )
        self.work += 0.5 + (len(stage.earlier.time) + len(stage.struck.time) / 10) / 4000
        return equation.solve(stage, inflow[:, :, None], self.level[:, None])

    def _relative(self, end: float, errors: Floats, amounts: Floats) -> float:
        """The error against what each state has seen, over its tolerance; 0 on a short panel."""
        now, earliest = self.now, self.window.earliest
        short = max(0.25 * (now - self._last_event), 1e-2 * now, 1e-4 * earliest)
        if end - now <= short:
            return 0.0
        allowed = _RELATIVE * max(earliest / end, 1) ** 1.5 * self.tolerance / TOLERANCE
        excess = float((errors[:, 0] / (self._passed + amounts[:, 0] + 1e-200)).max()) / allowed
        return min(excess, min((end - now) / short, 1e3) ** TERMS)
