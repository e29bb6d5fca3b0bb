"""Two parallel units, one of which stops in bad weather.

N. Kumari and S. Babber (2015), "Reliability and profit analysis of a two non-identical units
operating system under abnormal weather conditions".

- Units A and B fail at rates alpha1 and alpha2.
- Bad weather comes at rate alpha3, stops A, and clears at rate beta1.
- After bad weather or a repair, the repairman must activate A, at rate beta2.
- Work on A interrupts the repair of B, which later starts over.

In the labels a unit operates (o), is under repair (r), waits for repair (wr), is being activated
(a) or is stopped by the weather (bw). A visit is a call to an idle repairman.
"""

from typing import Any

import networkx as nx

import markovrel as mr


def build(*, repair_a: Any = None, repair_b: Any = None) -> nx.DiGraph:
    """The model's graph.

    Parameters
    ----------
    repair_a, repair_b : distribution, optional
        The repair times; by default exponential, at rates lambda1 and lambda2.
    """
    repair_a = mr.Exponential("lambda1") if repair_a is None else repair_a
    repair_b = mr.Exponential("lambda2") if repair_b is None else repair_b

    # fmt: off
    G = nx.DiGraph(
        name="abnormal_weather",
        title="Two parallel units under abnormal weather",
        citation="N. Kumari and S. Babber (2015). Reliability and profit analysis of a two "
                 "non-identical units operating system under abnormal weather conditions. "
                 "International Journal of Recent Scientific Research 6(12), 7665-7669.",
        initial="S0",
        params={"alpha1": 0.05, "alpha2": 0.02, "alpha3": 0.1, "beta1": 0.5, "beta2": 0.04,
                "lambda1": 0.07, "lambda2": 0.05, "K0": 1000, "K1": 300, "K2": 250},
        measures={"profit": "K0*up - K1*busy - K2*visits"},
        symbols={"repair_a": "g₁", "repair_b": "g₂"},
        subscripts=True,
    )

    G.add_node("S0", label="A_o, B_o",  pos=[1.2, 2])
    G.add_node("S1", label="A_r, B_o",  pos=[1.2, 1], rewards=["busy"])
    G.add_node("S2", label="A_o, B_r",  pos=[2.6, 2], rewards=["busy"])
    G.add_node("S3", label="A_bw, B_o", pos=[0, 2.9])
    G.add_node("S4", label="A_a, B_o",  pos=[0, 0.1], rewards=["busy"])
    G.add_node("S5", label="A_r, B_wr", pos=[2.6, 1], rewards=["busy"], up=False)
    G.add_node("S6", label="A_bw, B_r", pos=[3.8, 2.9], rewards=["busy"], up=False)
    G.add_node("S7", label="A_a, B_wr", pos=[3.8, 0.1], rewards=["busy"], up=False)

    G.add_edge("S0", "S1", rate="alpha1", rewards=["visits"])
    G.add_edge("S0", "S2", rate="alpha2", rewards=["visits"])
    G.add_edge("S0", "S3", rate="alpha3")
    G.add_edge("S1", "S4", dist=repair_a, clock="repair_a", rewards=["repairs"])
    G.add_edge("S1", "S5", rate="alpha2")
    G.add_edge("S2", "S0", dist=repair_b, clock="repair_b", rewards=["repairs"])
    G.add_edge("S2", "S5", rate="alpha1")
    G.add_edge("S2", "S6", rate="alpha3")
    G.add_edge("S3", "S4", rate="beta1", rewards=["visits"])
    G.add_edge("S3", "S6", rate="alpha2", rewards=["visits"])
    G.add_edge("S4", "S0", rate="beta2")
    G.add_edge("S4", "S7", rate="alpha2")
    G.add_edge("S5", "S7", dist=repair_a, clock="repair_a", rewards=["repairs"])
    G.add_edge("S6", "S3", dist=repair_b, clock="repair_b", rewards=["repairs"])
    G.add_edge("S6", "S7", rate="beta1")
    G.add_edge("S7", "S2", rate="beta2")

    axes = {"x": "alpha3", "range": [0.01, 0.9], "curves": {"beta1": [0.1, 0.5, 0.9]}}
    G.graph["figures"] = [
        {"title": "MTSF against the rate of bad weather", "measure": "mtsf", **axes},
        {"title": "Profit against the rate of bad weather", "measure": "profit", **axes},
    ]
    # fmt: on
    return G
