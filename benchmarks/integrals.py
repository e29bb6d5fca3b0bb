"""The integrals of one clock over a chain of four states, beside a NumPy solve of that size."""

from functools import partial

import numpy as np
from harness import best_time, print_table, seconds

import markovrel as mr
from markovrel.distributions.integrals import race_integrals

CLOCKS = [
    mr.Exponential(1),
    mr.Lindley(0.7),
    mr.Erlang(3, 1),
    mr.Deterministic(2),
    mr.Weibull(2, 3),
    mr.Weibull(0.5, 1),
    mr.Lognormal(0, 1),
]


def row(dist: object) -> list[object]:
    law = dist.bind(lambda number: np.array([number], dtype=float))
    cells, rng = [dist], np.random.default_rng(0)
    for batch in (1, 10_000):
        rates = rng.uniform(0.02, 0.8, (batch, 4, 4)) * np.eye(4, k=1)
        leak = rng.uniform(0, 0.3, (batch, 4))
        ours, _ = best_time(partial(race_integrals, [law], rates, leak), repeat=50, budget=1)
        floor, _ = best_time(partial(np.linalg.solve, np.eye(4) - rates, np.eye(4)), repeat=20)
        cells += [seconds(ours), f"{ours / floor:.1f}"]
    return cells


def main() -> None:
    header = ["clock", "1 point", "× solve", "10,000 points", "× solve"]
    print_table("Integrals of one clock over four states", header, map(row, CLOCKS))


if __name__ == "__main__":
    main()
