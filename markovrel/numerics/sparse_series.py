"""Series Σ wₖ x Pᵏ in the uniformized step P = I + Q/q of a large sparse chain, compiled.

The first states of the chain are *running*. The others are *paused*: the steps do not count the
time there, so a stay among them is part of one step. Eliminating them would fill P in. Instead
their triangular factor becomes *relays*, two for each, through which a step's mass passes in
order: forward through the first half, where it enters, and back through the second, which holds
the time in each paused state.

A series ends when every entry is either steady or too small to matter to its own sum, so small
entries keep their relative accuracy.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from markovrel.errors import AccuracyError
from markovrel.numerics.compiled import Indices, Ints, compiled, parts, pop, push
from markovrel.numerics.elimination import Floats
from markovrel.numerics.sparse_elimination import band_work, good_order, triangles

_NEGLIGIBLE = 1e-15  # of an entry's own sum
_STEADY = 4e-16  # a relative change in one step that is only rounding
_FLOOR = 1e-250  # of 1 for a row, and of `_TOP` for a vector
_TOP = 1e50
_PAUSED_WORK = 2e10
_SLICE = 10**8  # work between two returns to Python, where Ctrl-C is heard


class Weights(NamedTuple):
    """The first K terms of W series, (K, W), and the sums of all later terms, likewise.

    The last series gives the time in each state, paused or not. The others are for running states.
    """

    terms: Floats
    tails: Floats


class Unfinished(Exception):
    """A series needs more terms than it was given."""


class Uniformized:
    """A chain with `rates`, whose diagonal is ignored, and with rates `leak` of leaving it."""

    def __init__(self, rates: csr_array, leak: Floats, running: int) -> None:
        rates = (rates - sparse.diags_array(rates.diagonal())).tocsr()
        self.running = r = running
        outflow = rates[:r].sum(axis=1) + leak[:r]
        self.q = q = 1.05 * float(outflow.max()) or 1.0  # the excess damps oscillation
        self.step = (rates[:r, :r] / q + sparse.diags_array(1 - outflow / q)).tocsr()
        # By state: where mass enters the step's vector, and where its time is read off.
        self.inlet, self.outlet = np.arange(len(leak)), np.arange(len(leak))
        if paused := len(leak) - r:
            back = rates[r:, :r]
            order, relays = _relays(rates[r:, r:], leak[r:] + back.sum(axis=1))
            self.inlet[r + order] = r + np.arange(paused)
            self.outlet[r + order] = r + np.arange(2 * paused)[: paused - 1 : -1]
            into = sparse.hstack([rates[:r, r + order] / q, csr_array((r, paused))])
            out = sparse.vstack([csr_array((paused, r)), back[order[::-1]]])
            self.step = sparse.block_array([[self.step, into], [out, relays]], format="csr")
        self.step.eliminate_zeros()
        self._unit = np.where(np.arange(len(leak)) < r, 1.0, q)  # relays count per step

    @cached_property
    def _inward(self) -> csr_array:
        return self.step.T.tocsr()

    def _padded(self, weights: Weights) -> tuple[Floats, Floats]:
        """A term before the first takes what starts in a paused state to the running ones."""
        first = np.zeros_like(weights.terms[:1])
        first[0, -1] = 1 / self.q
        return np.vstack([first, weights.terms]), np.vstack([first, weights.tails])

    def sums(self, x: Floats, weights: Weights) -> Floats:
        """The series from two vectors, (m, 2), as (W, m, 2)."""
        total = self._sums(self._inward, x, weights)
        total[-1] *= self._unit[:, None]
        return total

    def earned(self, reward: Floats, weights: Weights) -> Floats:
        """By starting state: the last series times `reward`, which is not negative."""
        size, r = self.step.shape[0], self.running
        mirror = np.append(np.arange(r), np.arange(r, size)[::-1])  # swaps inlets and outlets
        last = Weights(*(np.ascontiguousarray(table[:, -1:]) for table in weights))
        lanes = (reward * self._unit)[:, None].repeat(2, axis=1)
        return self._sums(self.step[mirror][:, mirror], lanes, last)[0, :, 0]

    def _sums(self, inward: csr_array, x: Floats, weights: Weights) -> Floats:
        terms, tails = self._padded(weights)
        size, top = inward.shape[0], max(x.max(), _FLOOR)
        start, vectors = np.zeros((size, 2)), np.zeros((2, size, 2))
        total = np.zeros((terms.shape[1], size, 2))
        start[self.inlet] = x / top * _TOP
        stride = _SLICE // inward.nnz + 1
        for first in range(0, len(terms), stride):
            span = first, min(first + stride, len(terms))
            if _sum(*parts(inward), self.running, terms, tails, *span, start, vectors, total):
                return total[:, self.outlet] / _TOP * top
        raise Unfinished

    def rows(self, states: Ints, weights: Weights) -> tuple[csr_array, int, int]:
        """The series from each of `states`, side by side: (len(states), W·m).

        Also gives the number of steps, and of multiply-adds, that this took.
        """
        terms, tails = self._padded(weights)
        size, count, width = self.step.shape[0], len(self.inlet), terms.shape[1]
        column = np.full(size, -1)
        column[self.outlet] = np.arange(count)
        inlets, pieces, steps, work = self.inlet[states], [], 0, 0
        while len(inlets):
            room = min(len(inlets) * count * width, 2**20 + count * width)
            result = np.empty(room), np.empty(room, np.int32), np.zeros(len(inlets) + 1, np.int32)
            scratch = np.zeros((2, size)), np.zeros((size, width)), np.zeros((4, size), np.int32)
            done, more_steps, more_work = _rows(
                *parts(self.step), self.running, terms, tails, inlets, column, *scratch, *result
            )
            if done < 0:
                raise Unfinished
            data, indices, bounds = result
            used = slice(bounds[done])
            data[used] *= np.append(np.ones((width - 1) * count), self._unit)[indices[used]]
            shape = (done, width * count)
            pieces.append(csr_array((data[used], indices[used], bounds[: done + 1]), shape=shape))
            inlets, steps, work = inlets[done:], steps + more_steps, work + more_work
        return sparse.vstack(pieces, format="csr"), steps, work


def _relays(rates: csr_array, leak: Floats) -> tuple[Ints, csr_array]:
    """An order of the paused states, and the flows among their relays."""
    size, order = len(leak), None
    if band_work(rates, 100 * rates.nnz) > 100 * rates.nnz:
        order = good_order(rates, _PAUSED_WORK)
    order = np.arange(size) if order is None else order
    chain = sparse.hstack([rates[order][:, order], csr_array(leak[order, None])], format="csr")
    chain.resize(size + 1, size + 1)
    if (factor := triangles(chain, _PAUSED_WORK)) is None:
        raise AccuracyError(f"it is interrupted in {size:,} states that are too densely linked")
    lower, upper = (triangle[:size, :size] for triangle in factor[:2])
    stay = sparse.diags_array(1 / factor[2][:size], format="csr")
    blocks = [[upper, stay[:, ::-1]], [None, (lower @ stay)[::-1, ::-1]]]
    return order, sparse.block_array(blocks, format="csr")


@compiled()
def _matters(value: float, before: float, tail: float, total: float) -> bool:
    """Whether an entry could still change its sum, with the weight `tail` from this term on.

    Leaving this term out would end a series before it has reached entries that are still 0.
    """
    return value * tail > _NEGLIGIBLE * total + _FLOOR and abs(value - before) > _STEADY * value


@compiled(fastmath={"contract"})
def _sum(
    starts: Indices,
    sources: Indices,
    flows: Floats,
    running: int,
    terms: Floats,
    tails: Floats,
    first: int,
    last: int,
    start: Floats,
    vectors: Floats,
    total: Floats,
) -> bool:
    """Add the terms from `first` up to `last` to `total`. True once it is complete."""
    size, width, one = len(start), len(total), np.uint64(1)
    lanes, sums = vectors.reshape(2, -1), total.reshape(width, -1)
    busy = 0  # the entry that mattered last is likely to matter again
    for k in range(first, last):
        old, new = lanes[1 - k % 2], lanes[k % 2]
        for half in range(2):
            x, entering = (new, k == 0) if half else (old, k == 1)
            for i in range(np.uint64(half * running), np.uint64(size if half else running)):
                a, b = (start[i, 0], start[i, 1]) if entering else (0.0, 0.0)
                for p in range(starts[i], starts[i + one]):
                    j = np.uint64(sources[p]) << one
                    a += flows[p] * x[j]
                    b += flows[p] * x[j + one]
                new[i << one] = a if a > _FLOOR else 0.0
                new[(i << one) + one] = b if b > _FLOOR else 0.0
        for w in range(width):
            weight, row = terms[k, w], sums[w]
            for n in range(2 * size if weight > 0 else 0):
                row[n] += weight * new[n]
        checked = 0
        while k and checked < 2 * size:
            matters = False
            for w in range(width):
                tail = terms[k, w] + tails[k, w]
                matters |= _matters(new[busy], old[busy], tail, sums[w, busy])
            if matters:
                break
            checked, busy = checked + 1, busy + 1 if busy + 1 < 2 * size else 0
        if checked == 2 * size:
            for w in range(width):
                for n in range(2 * size):
                    sums[w, n] += tails[k, w] * new[n]
            return True
    return False


@compiled(fastmath={"contract"})
def _rows(
    starts: Indices,
    targets: Indices,
    flows: Floats,
    running: int,
    terms: Floats,
    tails: Floats,
    inlets: Ints,
    column: Ints,
    vectors: Floats,
    sums: Floats,
    lists: Ints,
    data: Floats,
    indices: Ints,
    bounds: Ints,
) -> tuple[int, int, int]:
    """Write rows while there is room, touching only the entries that each reaches.

    Gives the number of rows, or -1 if the terms ran out, and the steps and the work.
    """
    width, count = terms.shape[1], (len(column) + running) // 2
    now, coming = vectors[0], vectors[1]
    reached, seen, heap, relays = lists[0], lists[1], lists[2], lists[3]
    used = steps = work = 0
    for row in range(len(inlets)):
        if used + width * count > len(data) or work > _SLICE:
            return row, steps, work
        inlet, active, waiting, passed = inlets[row], 0, np.int64(0), 0
        coming[inlet] = seen[inlet] = 1
        if inlet < running:
            reached[0], active = inlet, 1
        else:
            heap[0] = relays[0] = inlet
            waiting, passed = waiting + 1, 1
        k, matters, present = 0, True, 0
        while matters:
            if k == len(terms):
                return -1, steps, work
            # The running entries pass their mass on, and then the relays, in order.
            matters, n = k == 0, 0
            for m in range(passed):
                now[relays[m]] = 0.0
            for m in range(present):
                i = reached[m]
                value, before = coming[i] if coming[i] > _FLOOR else 0.0, now[i]
                now[i], coming[i] = value, 0.0
                for w in range(width):
                    sums[i, w] += terms[k, w] * value
                    tail = terms[k, w] + tails[k, w]
                    matters = matters or _matters(value, before, tail, sums[i, w])
            while n < present or waiting:
                if n < present:
                    i, n = reached[n], n + 1
                else:
                    waiting -= 1
                    i = pop(heap, waiting)
                    now[i], coming[i] = coming[i] if coming[i] > _FLOOR else 0.0, 0.0
                    sums[i, width - 1] += terms[k, width - 1] * now[i]
                    seen[i] = 2  # a relay that has been reached, and is not in the heap
                value = now[i]
                if value == 0:
                    continue
                work += np.int64(starts[i + 1] - starts[i])
                for p in range(starts[i], starts[i + 1]):
                    j = targets[p]
                    coming[j] += value * flows[p]
                    if seen[j] == 1:
                        continue
                    if j < running:
                        reached[active], active = j, active + 1
                    else:
                        if seen[j] == 0:
                            relays[passed], passed = j, passed + 1
                        push(heap, waiting, np.int64(j))
                        waiting += 1
                    seen[j] = 1
            k, present = k + 1, active
        steps += k
        for n in range(active + passed):
            i = reached[n] if n < active else relays[n - active]
            for w in range(width):
                value = sums[i, w] + tails[k - 1, w] * now[i]
                if value > _FLOOR and column[i] >= 0 and (i < running or w == width - 1):
                    data[used], indices[used] = value, w * count + column[i]
                    used += 1
                sums[i, w] = 0.0
            now[i] = coming[i] = seen[i] = 0
        bounds[row + 1] = used
    return len(inlets), steps, work
