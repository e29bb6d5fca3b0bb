"""Results at given times: picks the engine, keeps its work between calls, and checks its error.

Each result is a weighted sum over the slots of `Flows`: of their rates at a time, or of their
totals up to it. A model whose clocks are all phase-type is expanded into a Markov chain. Any other
is solved by its Markov renewal equation.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovrel.errors import AccuracyError, ModelError, warn_accuracy
from markovrel.model.expressions import shorten
from markovrel.model.numbers import Mask
from markovrel.model.values import Values
from markovrel.numerics.elimination import Floats
from markovrel.numerics.transient import SAME_TIME, Reader, Readings, SmallChain
from markovrel.solver.flows import Flows
from markovrel.solver.methods import fitted_names
from markovrel.solver.plan import FIRST_ORDER, Plan, Request, make_plans
from markovrel.solver.tables import by_state, state_index

if TYPE_CHECKING:
    import pandas as pd

Weights = Callable[[Flows], Any]  # by slot, or by slot and column

CHAIN_ACCURACY, GENERAL_ACCURACY = 1e-9, 1e-6
_DENSE_NODES = 400
_LAST_ORDER = 256


class Curves:
    """The time-dependent results of a model at one point."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self._solvers: dict[bytes | None, _Solver] = {}

    def passage_sf(self, targets: Mask, t: ArrayLike) -> Any:
        """The probability that no state in `targets` has been entered by `t`."""
        return self._passage(targets, t, entered=False)

    def passage_cdf(self, targets: Mask, t: ArrayLike) -> Any:
        """The probability that one has, accurate when it is tiny."""
        return self._passage(targets, t, entered=True)

    def _passage(self, targets: Mask, t: ArrayLike, *, entered: bool) -> Any:
        def curve(times: Floats) -> Floats:
            if not targets.any():
                return np.full(len(times), float(not entered))
            solver = self._solver(targets)
            found = solver.read(entered, lambda flows: flows.by_slot(flows.stop == entered), times)
            return found[:, 0].clip(0, 1)

        return _shaped(curve, t)

    def at(self, name: str, t: ArrayLike) -> Any:
        """The mean of a reward or measure at `t`."""
        values, model = self._values, self._values.model
        form = model.form(name)

        def weights(flows: Flows) -> Floats:
            rates = np.zeros(len(model.target))
            for part, coefficient in form.items():
                reward = model.reward(part)
                if not len(reward.states):
                    earned = values.value(coefficient) * reward.edge_weights.evaluate(values.value)
                    rates[reward.edges] += earned[0]
            return flows.by_slot(values.earnings(name)[0][0, flows.state]) + flows.earned(rates)

        return _shaped(lambda times: self._solver().read(("at", name), weights, times)[:, 0], t)

    def accumulated(self, name: str, t: ArrayLike) -> Any:
        """The mean total of a reward or measure over (0, t]."""
        values = self._values
        values.model.form(name)

        def level(flows: Flows) -> Floats:
            return flows.by_slot(values.earnings(name)[0][0, flows.state])

        def weights(flows: Flows) -> Floats:
            by_edge = values.earnings(name)[1]
            return level(flows) + (0 if by_edge is None else flows.earned(by_edge[0]))

        def curve(times: Floats) -> Floats:
            solver = self._solver()
            total = solver.read(("total", name), weights, times, integral=True)[:, 0]
            if values.model.discrete:  # states go on earning between the steps
                since = np.maximum(times - _steps(times), 0)
                total += since * solver.read(("level", name), level, times)[:, 0]
            return total

        return _shaped(curve, t)

    def probabilities(self, t: ArrayLike) -> pd.Series | pd.DataFrame:
        """The probability of each state: a Series, or a DataFrame with a row for each time."""
        import pandas as pd

        model, asked = self._values.model, _checked(t)
        times, order = np.unique(asked.ravel(), return_inverse=True)
        table = np.empty((0, len(model.states)))
        if len(times):
            table = self._solver().read("states", Flows.by_state, times).clip(0, 1)[order]
        if not asked.ndim:
            return by_state(model, table[0], "probability")
        return pd.DataFrame(table, pd.Index(asked.ravel(), name="t"), state_index(model))

    def _solver(self, stop: Mask | None = None) -> _Solver:
        key = None if stop is None else stop.tobytes()
        if key not in self._solvers:
            self._solvers[key] = _Solver(self._values, stop)
        return self._solvers[key]


def _checked(t: Any) -> Floats:
    try:
        given = np.asarray(t)
        if given.dtype.kind not in "iufO" or (
            given.dtype == object
            and any(item is None or isinstance(item, (str, bytes, bool)) for item in given.flat)
        ):
            raise TypeError
        times = given.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"t is {shorten(t)}, but must be a time or an array of times") from None
    if not (times >= 0).all():
        raise ModelError(f"t is {times[~(times >= 0)].flat[0]:.12g}, but must be 0 or more")
    if np.isinf(times).any():
        raise ModelError(
            "t is inf, but must be finite; the limits are long_run(), steady_state and "
            "first_passage().probability"
        )
    return times


def _shaped(curve: Callable[[Floats], Floats], t: ArrayLike) -> Any:
    """A function of distinct sorted times, in the shape of `t`."""
    asked = _checked(t)
    if not asked.ndim:
        return float(curve(asked[None])[0])
    times, order = np.unique(asked.ravel(), return_inverse=True)
    return (curve(times) if len(times) else times)[order].reshape(asked.shape)


def _steps(times: Floats) -> Floats:
    """How many steps a discrete chain has made."""
    nearest = np.rint(times)
    return np.where(np.abs(nearest - times) <= SAME_TIME * times, nearest, np.floor(times))


class _Engine:
    """The solver of one plan, with the readers that it has made."""

    def __init__(self, plan: Plan) -> None:
        self.flows = flows = Flows(plan)
        self.discrete = plan.values.model.discrete
        self.accuracy = GENERAL_ACCURACY if flows.blocks else CHAIN_ACCURACY
        self.readers: dict[Hashable, Reader] = {}
        self.solver: Any
        if flows.blocks:
            from markovrel.solver.regenerative_curves import RegenerativeCurves

            self.solver = RegenerativeCurves(flows)
        elif len(flows.state) <= _DENSE_NODES:
            self.solver = SmallChain(flows.end.toarray(), flows.start, discrete=self.discrete)
        else:
            from markovrel.numerics.sparse_transient import LargeChain

            self.solver = LargeChain(flows.end, flows.start, discrete=self.discrete)

    def read(self, key: Hashable, weights: Weights, times: Floats, integral: bool) -> Readings:
        if key not in self.readers:
            matrix = weights(self.flows)
            self.readers[key] = self.solver.reader(matrix[:, None] if matrix.ndim == 1 else matrix)
        return self.readers[key](_steps(times) if self.discrete else times, integral)


class _Solver:
    """The engine of a process, or a series of them with finer and finer fits."""

    def __init__(self, values: Values, stop: Mask | None) -> None:
        plan = _plan(values, stop)
        self.engines = [_Engine(plan)]
        self.finest = not plan.fitted

    def read(
        self, key: Hashable, weights: Weights, times: Floats, *, integral: bool = False
    ) -> Floats:
        plan = self.engines[0].flows.plan
        if not plan.fitted:
            values, error = self.engines[0].read(key, weights, times, integral)
            if not error <= self.engines[0].accuracy:
                warn_accuracy(
                    f"the curve has an estimated error of {error:.0e}; "
                    "simulate() gives an independent check"
                )
            return values
        return _refined(plan, (e.read(key, weights, times, integral) for e in self.series()))

    def series(self) -> Iterator[_Engine]:
        yield from self.engines
        while not self.finest:
            order = FIRST_ORDER * 2 ** len(self.engines)
            plan = self.engines[0].flows.plan.refit(order) if order <= _LAST_ORDER else None
            if plan is None:
                self.finest = True
            else:
                self.engines.append(_Engine(plan))
                yield self.engines[-1]


def _refined(plan: Plan, series: Iterator[Readings]) -> Floats:
    best, changes = next(series), [0.0]
    for finer in series:
        changes.append(float(np.abs(finer.values - best.values).max()))
        best = finer
        if len(changes) > 2 and max(changes[-2:]) < 1e-7:
            break
    if len(changes) < 3:
        raise AccuracyError("too large")
    error = max(2 * changes[-1], changes[-2] / 2, best.error, 1e-9)
    warn_accuracy(f"approximate {error:.1e} {fitted_names(plan)}")
    return best.values


def _plan(values: Values, stop: Mask | None) -> Plan:
    plan = next(make_plans(values, Request(stop=stop, expand=True)))[1]
    if len(plan.process.races) == 1:
        return plan
    return next(make_plans(values, Request(stop=stop)))[1]
