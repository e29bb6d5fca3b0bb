"""Unavailability and MTSF by the model checker Storm, for comparison."""

import numpy as np
import stormpy
from scipy import sparse
from stormpy.datastructures import BitVector, SparseMatrixBuilder
from stormpy.developer import LogLevel, set_log_level
from stormpy.environments import EquationSolverType, NativeLinearEquationSolverMethod
from stormpy.models import SparseCtmc, SparseModelComponents, StateLabeling

set_log_level(LogLevel.ERR)  # a solver that gives up shows in its error

QUERIES = {"unavailability": 'LRA=? ["down"]', "mtsf": 'T=? [F "down"]'}

# The fastest settings for each query. Storm's default, which is sound, is far slower.
SETTINGS = {"unavailability": ("GMMXX", "Gauss-Seidel"), "mtsf": ("GMMXX",)}


def build(rates: sparse.csr_array, up: np.ndarray) -> SparseCtmc:
    """Storm's form of a chain that starts in state 0."""
    size, edges = len(up), rates.tocoo()
    builder = SparseMatrixBuilder(rows=size, columns=size, entries=edges.nnz)
    for start in range(0, edges.nnz, 10**6):
        part = slice(start, start + 10**6)
        builder.add_next_values(*(a[part].tolist() for a in (edges.row, edges.col, edges.data)))
    labels = StateLabeling(size)
    for name, states in (("init", [0]), ("down", np.flatnonzero(~up).tolist())):
        labels.add_label(name)
        labels.set_states(name, BitVector(size, states))
    return SparseCtmc(SparseModelComponents(builder.build(), labels, rate_transitions=True))


def check(model: SparseCtmc, measure: str, setting: str) -> float:
    """The value of a measure, at Storm's default precision of 1e-6."""
    environment = stormpy.Environment()
    solver = environment.solver()
    if setting == "GMMXX":
        solver.set_linear_equation_solver_type(EquationSolverType.GMMXX)
    else:
        solver.set_linear_equation_solver_type(EquationSolverType.NATIVE)
        solver.native().method = NativeLinearEquationSolverMethod.GAUSS_SEIDEL
    query = stormpy.parse_property(QUERIES[measure])
    result = stormpy.model_checking(model, query, only_initial_states=True, environment=environment)
    return float(result.get_value(0))
