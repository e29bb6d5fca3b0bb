"""Storm reads the .drn files that markovrel writes, and markovrel those that Storm writes."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import stormpy
from harness import print_table
from plants import patient_plant
from stormpy.environments import EquationSolverType

import markovrel as mr
from markovrel import catalog

TOLERANCE = 1e-6  # Storm's default precision


def models() -> Iterator[tuple[str, nx.DiGraph]]:
    """Chains with clocks, measures, rewards on edges, tuple states and discrete time."""
    for name in ("correlated_lifetimes", "copula_plant"):
        yield name, catalog.load(name)
    yield "plant of 6 units", patient_plant(6, 30, weibull=False)
    steps = nx.DiGraph(measures={"profit": "10*up - 4*repairs"})
    steps.add_weighted_edges_from([(0, 0, 0.9), (0, 1, 0.1), (1, 1, 0.7), (1, 2, 0.3)], "prob")
    steps.add_edge(2, 0, prob=1, rewards="repairs")
    steps.nodes[2]["up"] = False
    yield "discrete-time wear", steps


def by_storm(model: object, measure: str) -> float:
    """A measure of the model in a file, from its initial state."""
    queries = {"mtsf": 'T=? [F "down"]', "unavailability": 'LRA=? ["down"]'}
    environment = stormpy.Environment()
    environment.solver().set_linear_equation_solver_type(EquationSolverType.EIGEN)
    query = stormpy.parse_property(queries.get(measure, f'R{{"{measure}"}}=? [LRA]'))
    result = stormpy.model_checking(model, query, environment=environment)
    return float(result.get_value(model.initial_states[0]))


def by_us(G: nx.DiGraph, measure: str) -> float:
    solution = mr.solve(G)
    return solution.mtsf if measure == "mtsf" else solution.long_run(measure)


def rows(folder: Path) -> Iterator[tuple[str, ...]]:
    for name, G in models():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "a .drn file does not keep")
            mr.write(G, folder / "ours.drn")
        model = stormpy.build_model_from_drn(folder / "ours.drn")
        stormpy.io.export_to_drn(model, folder / "storms.drn")
        back = mr.read(folder / "storms.drn")
        for measure in ("mtsf", "unavailability", *G.graph.get("measures", ())):
            value = by_us(G, measure)
            gaps = [abs(x / value - 1) for x in (by_storm(model, measure), by_us(back, measure))]
            if not max(gaps) <= TOLERANCE:
                raise SystemExit(f"{name}: {measure} differs by {max(gaps):.1e}")
            yield name, measure, f"{value:.10g}", *(f"{gap:.0e}" for gap in gaps)


def main() -> None:
    header = ["model", "measure", "value", "Storm on our file", "we on Storm's file"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("Exchanging .drn files: relative differences", header, rows(Path(folder)))


if __name__ == "__main__":
    main()
