"""A worked study to copy: what would improve the load-sharing plant most?

A variant is a graph. Another distribution or price takes one call of `mr.variant`; another policy
takes a few edits of a copy. `mr.compare` then puts them side by side.
"""

import networkx as nx

import markovrel as mr

MEASURES = ["mtsf", "availability", "profit"]


def second_repairman(G: nx.DiGraph) -> nx.DiGraph:
    """Two repairmen come together, so a second failed unit need not wait its turn."""
    H = mr.variant(G)
    # S7 and S8 differ only in which unit waits. Now neither does, and S7 stands for both.
    H.remove_node("S8")
    H.add_node("S7", label="F¹_r, F²_r", rewards=["busy1", "busy2"])
    H.add_edge("S5", "S7", **G.edges["S5", "S8"])
    H.add_edge("S6", "S7", **G.edges["S6", "S8"])
    # The repair of unit 2 runs in S7 beside that of unit 1; `solve` sees that they overlap.
    H.add_edge("S7", "S3", **G.edges["S8", "S3"])
    return H


def repairs_shaped(G: nx.DiGraph, shape: object) -> nx.DiGraph:
    """Both repairs take as long as before on average, but with another distribution."""
    return mr.variant(G, {"repair1": shape, "repair2": shape}, same_mean=True)


def variants() -> dict[str, nx.DiGraph]:
    """The published model first: it is the baseline."""
    G = mr.catalog.load("load_sharing")
    return {
        "as published": G,
        "no delay": mr.variant(G, {"delay": mr.Deterministic(0)}),
        "second repairman": second_repairman(G),
        "fixed repairs": repairs_shaped(G, mr.Deterministic(1)),
        "Weibull repairs": repairs_shaped(G, mr.Weibull(shape=2, scale=1)),
        "exponential repairs": repairs_shaped(G, mr.Exponential(1)),
    }


def show(title: str, table: object) -> None:
    print(f"\n### {title}\n\n```\n{table}\n```")


def main() -> None:
    models = variants()
    table = mr.compare(models, MEASURES)
    changes = ["mtsf_change_pct", "availability_change_pct", "profit_change"]
    show("Variants of load_sharing", table[MEASURES + changes].round(4).to_string())

    along = mr.compare(models, "profit", over={"alpha1": [0.1, 0.3, 0.5, 0.7]})
    profits = along.pivot(columns="alpha1", values="profit").loc[list(models)]
    show("Profit against the failure rate of unit 1", profits.round(2))

    limits = {name: mr.break_even(G, "profit", "alpha1", (0.01, 5)) for name, G in models.items()}
    lines = [f"{name:20} {limit:.4f}" for name, limit in limits.items()]
    show("The failure rate of unit 1 at which the plant stops paying", "\n".join(lines))

    best = table["profit"].idxmax()
    slopes = mr.sensitivity(models[best], "profit").drop(columns="note")
    show(f"What the profit of the best variant ({best}) depends on", slopes.head(6).round(3))


if __name__ == "__main__":
    main()
