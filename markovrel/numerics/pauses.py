"""From the age of a clock to real time, when the clock stands still in some states of a chain.

While the clock runs, the chain is uniformized: by age a it has made a Poisson number of steps. A
step may lead to a pause, which takes real time, so it is a convolution Π of measures in real
time. A measure f in age then becomes the sum of (Poisson_n · f) Πⁿ, which Horner's scheme gives.
A pause is a linear differential equation, solved by the discontinuous Galerkin method, which
conserves probability and does not mind stiffness.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.legendre import legder

from markovrel.numerics.elimination import Floats
from markovrel.numerics.piecewise import FROM_NODES, NODES, TERMS
from markovrel.numerics.transient import TooHard, poisson_window

_MOST_WORK = 3e10
_STEP_WORK = 1e6  # the cost of a step apart from its arithmetic


class _Pause:
    """The probabilities of k states with a `generator`, given the flow into them."""

    def __init__(self, edges: Floats, generator: Floats) -> None:
        size, widths = len(generator), np.diff(edges)[:, None, None]
        norms, left = 1 / (2 * np.arange(TERMS) + 1), (-1.0) ** np.arange(TERMS)
        slope = np.pad(2 * legder(np.eye(TERMS)).T, ((0, 0), (0, 1))) * norms + np.outer(left, left)
        unit, scale = np.eye(size), np.maximum(widths, 1)
        system = np.kron(slope, unit) / scale - widths / scale * np.kron(np.diag(norms), generator)
        inverse = np.linalg.inv(system)
        self.from_flow = widths / scale * np.repeat(norms, size)[:, None] * inverse
        self.from_start = np.kron(left, unit) @ inverse / scale
        self.to_end = np.kron(np.ones((TERMS, 1)), unit)
        # What is there at the start of one panel, at the start of each later one.
        across, count = self.from_start @ self.to_end, len(widths)
        onward = np.zeros((count * size, count, size))
        for panel in range(count):
            onward[:, panel] = onward[:, panel - 1] @ across[panel - 1]
            onward[panel * size : (panel + 1) * size, panel] = unit
        self.onward = onward.reshape(count * size, -1)

    def respond(self, density: Floats, atoms: Floats) -> Floats:
        """The coefficients, (P, rows, TERMS, k), for a flow of that shape and its atoms."""
        panels, rows, _, size = density.shape
        result = density.reshape(panels, rows, -1) @ self.from_flow
        arrivals = atoms.copy()
        arrivals[1:] += result[:-1] @ self.to_end
        starts = arrivals.transpose(1, 0, 2).reshape(rows, -1) @ self.onward
        result += starts.reshape(rows, panels, size).transpose(1, 0, 2) @ self.from_start
        return result.reshape(density.shape)


def in_real_time(
    edges: Floats, generator: Floats, running: int, first: Floats, values: Floats, atoms: Floats
) -> tuple[Floats, Floats, Floats]:
    """Where the chain is, and when, at an age that is drawn from each of W measures.

    Parameters
    ----------
    generator : (m, m)
        The clock runs in the first `running` states.
    first : (E, m)
        The ways to start.
    values, atoms : (P, W, TERMS) and (P, W)
        The measures in age: their densities at the nodes, and their atoms. The last is the
        clock's survival function.

    Returns
    -------
    density, atoms : (P, W, E, TERMS, running) and (P, W, E, running)
    paused : (P, E, TERMS, m - running)
        The probabilities of the other states.
    """
    (panels, count, _), ways, r = values.shape, len(first), running
    size = len(generator)
    q = float(-generator.diagonal()[:r].min())
    live = int(np.flatnonzero(values.any(axis=(1, 2)) | atoms.any(axis=1)).max(initial=0)) + 1
    steps = poisson_window(q * edges[live], 8)[1]
    pause_work = (size - r) ** 2 * (TERMS**2 + panels)
    if (
        steps * (_STEP_WORK + 4 * panels * count * ways * (TERMS * size**2 + pause_work))
        > _MOST_WORK
    ):
        raise TooHard
    pause, back = _Pause(edges, generator[r:, r:]), generator[r:, :r]
    stay, away = np.eye(r) + generator[:r, :r] / (q or 1), generator[:r, r:] / (q or 1)
    ages = edges[:live, None] + np.diff(edges)[:live, None] * np.append(NODES, 0)
    means = np.maximum(q * ages, 1e-300)
    logs, measures = np.log(means), np.dstack([values, atoms])[:live]
    # Atoms are one more coefficient.
    convert = np.eye(TERMS + 1)
    convert[:-1, :-1] = FROM_NODES.T
    x, step = np.zeros((panels, count, ways, TERMS + 1, r)), np.hstack([stay, away])
    for n in reversed(range(steps if q else 1)):
        term = measures * np.exp(n * logs - means - math.lgamma(n + 1))[:, None] @ convert
        moved = (x.reshape(-1, r) @ step).reshape(*x.shape[:-1], size)
        moved[:live] += term[:, :, None, :, None] * first[:, None, :]
        flow = moved[..., r:].reshape(panels, count * ways, TERMS + 1, -1)
        returned = pause.respond(flow[:, :, :-1], flow[:, :, -1]).reshape(-1, size - r) @ back
        x = moved[..., :r].copy()
        x[..., :-1, :] += returned.reshape(panels, count, ways, TERMS, r)
    begun = np.zeros((panels, ways, size - r))
    begun[0] = first[:, r:]
    paused = pause.respond(x[:, -1, :, :-1] @ generator[:r, r:], begun)
    return x[..., :-1, :], x[..., -1, :], paused
