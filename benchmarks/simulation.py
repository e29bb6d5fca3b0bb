"""Events per second of `simulate`, beside the same models written in SimPy.

An event is a change of the system's state: a failure, or the end of a repair. Both tools measure
the availability, which is printed beside the exact value.
"""

import random

import networkx as nx
import simpy
from harness import best_time, print_table

import markovrel as mr

ALPHA, SHAPE, SCALE = 0.05, 2.0, 3.0


def parallel_units(units: int, needed: int) -> nx.DiGraph:
    """Like units with one repairman and Weibull repairs. A state is the number that have failed."""
    G, repair = nx.DiGraph(), mr.Weibull(SHAPE, SCALE)
    G.add_nodes_from((failed, {"up": units - failed >= needed}) for failed in range(units + 1))
    for failed in range(units):
        G.add_edge(failed, failed + 1, rate=(units - failed) * ALPHA)
        G.add_edge(failed + 1, failed, dist=repair, clock="repair")
    return G


def with_simpy(units: int, needed: int, horizon: float) -> tuple[int, float]:
    """The events and the availability, with a process per unit and the repairman a resource."""
    env, rng = simpy.Environment(), random.Random(1)
    repairman = simpy.Resource(env)
    working, events, up_time, since = units, 0, 0.0, 0.0

    def change(step: int) -> None:
        nonlocal working, events, up_time, since
        if working >= needed:
            up_time += env.now - since
        working, events, since = working + step, events + 1, env.now

    def unit():
        while True:
            yield env.timeout(rng.expovariate(ALPHA))
            change(-1)
            with repairman.request() as turn:
                yield turn
                yield env.timeout(rng.weibullvariate(SCALE, SHAPE))
            change(+1)

    for _ in range(units):
        env.process(unit())
    env.run(until=horizon)
    return events, up_time / since


def with_markovrel(G: nx.DiGraph, horizon: float) -> tuple[int, float]:
    """The same, from the graph."""
    simulation = mr.simulate(G, horizon=horizon, runs=100, seed=1, progress=False)
    return simulation.events, simulation.availability.value


def row(units: int, needed: int) -> list[str]:
    G, horizon = parallel_units(units, needed), 2e6 / units
    with_markovrel(G, 100)  # compiles the loop, or loads it from the cache
    our_time, (our_events, ours) = best_time(lambda: with_markovrel(G, horizon))
    their_time, (their_events, theirs) = best_time(lambda: with_simpy(units, needed, horizon))
    speeds = our_events / our_time, their_events / their_time
    return [
        f"{needed} out of {units}",
        *(f"{speed / 1e6:.3g} M" for speed in speeds),
        f"{speeds[0] / speeds[1]:.0f}×",
        f"{ours:.4f}, {theirs:.4f}, {mr.solve(G).availability:.4f}",
    ]


def main() -> None:
    print_table(
        "Simulation: events per second, on one core (target: 20× SimPy)",
        ["model", "markovrel", "SimPy", "ratio", "availability: markovrel, SimPy, exact"],
        (row(units, needed) for units, needed in [(2, 1), (8, 5)]),
    )


if __name__ == "__main__":
    main()
