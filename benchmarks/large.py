"""Large models: against Storm, with general repair times, from a graph, and as they grow.

The models are those of plants.py. The errors are relative to a plain Gauss-Seidel iteration that
shares no code with markovrel, and is itself good to a few times 1e-12.
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from functools import partial

import networkx as nx
import plants
import storm
from harness import best_time, print_table, seconds

import markovrel as mr

STRESSES = (1, 30, 100)


def both(model: mr.Model | nx.DiGraph) -> tuple[float, float]:
    solution = mr.solve(model)
    return solution.unavailability, solution.mtsf


def error(value: float, exact: float) -> str:
    return f"{abs(value / exact - 1):.0e}"


def against_storm(sizes: tuple[int, ...]):
    for units in sizes:
        for stress in STRESSES:
            rates, up = plants.preemptive_plant(units, stress)
            model, theirs = mr.Model.from_matrix(rates, up=up), storm.build(rates, up)
            exact = plants.reference(rates, up)
            for measure, settings in storm.SETTINGS.items():
                # Storm's Gauss-Seidel diverges on the stressed plants, after a long time.
                tools = {s: partial(storm.check, theirs, measure, s) for s in settings}
                tools = tools if stress == 1 else {"GMMXX": tools["GMMXX"]}
                tools["ours"] = lambda m=model, name=measure: getattr(mr.solve(m), name)
                runs = in_turns(tools, rounds=5 if units < 16 else 2 if units < 19 else 1)
                took, value = runs.pop("ours")
                best = min(runs, key=runs.get)
                yield (
                    units,
                    stress,
                    measure,
                    seconds(took),
                    error(value, exact[measure]),
                    f"{seconds(runs[best][0])} ({best})",
                    error(runs[best][1], exact[measure]),
                    f"{runs[best][0] / took:.1f}",
                )


def in_turns(tools: dict, rounds: int) -> dict:
    """The best time and the result of each tool. Taking turns evens out a machine's moods."""
    runs = [
        {name: best_time(f, repeat=3, budget=8) for name, f in tools.items()} for _ in range(rounds)
    ]
    return {name: min(run[name] for run in runs) for name in tools}


def peak_memory(units: int) -> float:
    """In bytes, for a whole process that builds the plant and solves it."""
    rates, up = plants.preemptive_plant(units, 30)
    both(mr.Model.from_matrix(rates, up=up))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def general_repairs():
    for stress in STRESSES:
        times = []
        for weibull in (False, True):
            G = plants.patient_plant(12, stress, weibull=weibull)
            fresh = [mr.Model.from_graph(G) for _ in range(2)]  # a Model keeps work it has done
            from_model = min(best_time(partial(both, model), repeat=1)[0] for model in fresh)
            times.append([best_time(partial(both, G), repeat=2)[0], from_model])
        for start, plain, general in zip(("graph", "Model"), *times, strict=True):
            yield stress, start, seconds(plain), seconds(general), f"{general / plain:.1f}"


def reading():
    size = 20_000
    pairs = [(i, (i + step) % size) for i in range(size) for step in (1, 7, 50, 333, size - 1)]
    kinds = {
        "numbers": {"rate": 0.5},
        "expressions": {"rate": "2*alpha"},
        "expressions and rewards": {"rate": "2*alpha", "rewards": "repairs"},
    }
    for kind, attributes in kinds.items():
        G = nx.DiGraph(params={"alpha": 0.25})
        G.add_edges_from(pairs, **attributes)
        readers = mr.Model.from_graph, nx.to_scipy_sparse_array
        ours, theirs = (best_time(partial(read, G), repeat=3)[0] for read in readers)
        yield kind, seconds(ours), seconds(theirs), f"{ours / theirs:.1f}"


def growth(sizes: tuple[int, ...]):
    models = {"plant": plants.preemptive_plant, "birth-death": lambda n: plants.birth_death(2**n)}
    for name, build in models.items():
        for units in sizes:
            rates, up = build(units)
            model = mr.Model.from_matrix(rates, up=up)
            took = best_time(partial(both, model), repeat=3)[0]
            tracemalloc.start()
            both(model)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            per_edge = f"{1e9 * took / rates.nnz:.0f}", f"{peak / rates.nnz:.0f}"
            yield name, f"{len(up):,}", f"{rates.nnz:,}", seconds(took), *per_edge


def main() -> None:
    sizes = tuple(map(int, sys.argv[1:])) or (14, 17, 20)
    began = time.perf_counter()
    for rates, up in (plants.preemptive_plant(12), plants.birth_death(2**12)):
        both(mr.Model.from_matrix(rates, up=up))
    took = seconds(time.perf_counter() - began)
    print(f"\nThe first solves, which load or compile the loops: {took}")
    # Before this process grows, since a child inherits its parent's peak.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(peak_memory, (max(sizes),))
    print(f"Peak memory at N = {max(sizes)}, with Python and the matrix: {peak / 1e9:.2f} GB")
    print_table(
        "Plants of 2^N states against Storm's fastest setting (target: a ratio of 2 or more)",
        ["N", "stress", "measure", "markovrel", "error", "Storm", "error", "ratio"],
        against_storm(sizes),
    )
    print_table(
        "Unavailability and MTSF with Weibull repairs, 24,577 states (target: 50 or less)",
        ["stress", "from a", "exponential", "Weibull", "ratio"],
        general_repairs(),
    )
    print_table(
        "From a graph of 100,000 edges to a Model (target: 5 or less)",
        ["edges have", "Model.from_graph", "to_scipy_sparse_array", "ratio"],
        reading(),
    )
    print_table(
        "Growth of the time and the working memory of unavailability and MTSF",
        ["model", "states", "edges", "time", "ns per edge", "bytes per edge"],
        growth(sizes),
    )


if __name__ == "__main__":
    main()
