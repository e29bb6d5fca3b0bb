"""The times at which the solution of a renewal equation is not smooth.

An *event* has, for each state, the mass of an atom of arrivals and an *order*: which derivative
of the total arrivals may jump there. A fixed delay passes an event on as it is. A breakpoint of a
density, or a free state, passes it on one order smoother.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from markovrel.numerics.elimination import Floats, occupancy
from markovrel.numerics.renewal import Renewal
from markovrel.numerics.transient import SAME_TIME

SMOOTH = 8  # an order that does not matter
_MOST_CELLS = 400_000  # events times states


class Events:
    """The events still to come, in order of `times`; `masses` and `orders` are by state."""

    def __init__(self, equation: Renewal, breaks: Floats) -> None:
        links, size, rates = equation.links, equation.size, equation.rates
        source, target = equation.source, equation.target
        panels = np.flatnonzero(np.isin(links.edges, np.append(0, breaks)))
        self.delays = links.edges[panels]
        atoms = np.vstack([links.atoms, 0 * links.atoms[:1]])[panels]
        dense = np.pad(links.density.any(axis=1), ((1, 1), (0, 0)))
        gains = np.where(atoms > 0, 0, np.where(dense[panels] | dense[panels + 1], 1, SMOOTH))
        delay, link = np.nonzero(gains < SMOOTH)
        # A path leads from a state to a *cell*: a delay and a state.
        self.sources = np.append(source[link], rates.row + equation.entries)
        self.cells = np.append(delay * size + target[link], rates.col)
        self.gains = np.append(gains[delay, link], np.ones(rates.nnz, dtype=int))
        self.chances = np.append(atoms[delay, link], np.zeros(rates.nnz))
        self._now = np.flatnonzero(self.cells < size)
        self._visits = None
        if atoms[0].any():
            step = csr_array((atoms[0], (source, target)), shape=(size, size)).toarray()
            leak = np.bincount(source, links.masses().sum(axis=0) - atoms[0], size)
            leak += np.append(equation.unfinished, np.ones(size - equation.entries))
            self._visits = occupancy(step[None], leak[None], np.eye(size)[None])[0]
        self.times, self._residues = np.zeros((2, 1))
        self.masses = equation.start[None].copy()
        self.orders = np.where(self.masses > 0, 0, SMOOTH)

    def at_once(self, masses: Floats) -> Floats:
        """Atoms of arrivals, (…, states), with those added that follow after no time."""
        return masses if self._visits is None else masses @ self._visits

    def drop(self, count: int) -> None:
        """Forget the first events."""
        self._keep(slice(count, None))

    def _keep(self, index: slice | np.ndarray) -> None:
        self.times, self._residues = self.times[index], self._residues[index]
        self.masses, self.orders = self.masses[index], self.orders[index]

    def take(self) -> Floats:
        """Let the first event happen, which leads to further ones. Gives its atoms."""
        size, time, residue = self.masses.shape[1], self.times[0], self._residues[0]
        mass, order = self.at_once(self.masses[0]), self.orders[0]
        self.drop(1)
        if len(self.delays) == 1:
            return mass
        now = self._now
        for _ in range(SMOOTH):
            np.minimum.at(order, self.cells[now], order[self.sources[now]] + self.gains[now])
        cells = len(self.delays) * size
        orders = np.full(cells, SMOOTH)
        np.minimum.at(orders, self.cells, order[self.sources] + self.gains)
        masses = np.bincount(self.cells, mass[self.sources] * self.chances, cells)
        masses, orders = masses.reshape(-1, size), orders.reshape(-1, size)
        new = 1 + np.flatnonzero((orders[1:] < SMOOTH).any(axis=1) | masses[1:].any(axis=1))
        # The rounding errors of the sums are carried along, so that they do not add up.
        delays = self.delays[new]
        sums = time + delays
        residues = np.minimum(time, delays) - (sums - np.maximum(time, delays)) + residue
        times = sums + residues
        self._add(times, residues - (times - sums), masses[new], orders[new])
        return mass

    def _add(self, times: Floats, residues: Floats, masses: Floats, orders: np.ndarray) -> None:
        self.times, self._residues = (
            np.append(self.times, times),
            np.append(self._residues, residues),
        )
        self.masses, self.orders = (
            np.vstack([self.masses, masses]),
            np.vstack([self.orders, orders]),
        )
        if not len(self.times):
            return
        self._keep(np.argsort(self.times, kind="stable"))
        starts = np.flatnonzero(np.diff(self.times, prepend=0) > SAME_TIME * self.times)
        masses, orders = (
            np.add.reduceat(self.masses, starts),
            np.minimum.reduceat(self.orders, starts),
        )
        self._keep(starts)
        self.masses, self.orders = masses, orders
        if masses.size > _MOST_CELLS:  # the faintest go, and their atoms join their neighbours'
            rank = np.lexsort((-masses.sum(axis=1), orders.min(axis=1)))
            kept = np.union1d(0, rank[: len(rank) // 2])
            self._keep(kept)
            self.masses = np.add.reduceat(masses, kept)
