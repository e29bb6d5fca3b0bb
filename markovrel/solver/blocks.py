"""Groups the nodes of a process by the periods that they can share.

A *block* is a set of nodes that one race is carried among. Blocks of one shape and with the same
laws are stacked, so that their integrals take one call.

A *slot* is something of which a move's flow is a fixed multiple: slot i < N is the time in node i
(or the visits to it, if it is instant), and each further slot counts one clock firing in one node.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from markovrel.model.core import Model
from markovrel.model.numbers import Ints
from markovrel.model.process import Process


class Stack(NamedTuple):
    """G blocks of m nodes each, in which C clocks race."""

    clocks: tuple[int, ...]  # those of the first block; the others' have the same laws
    nodes: Ints  # (G, m); the first `running` of each block are not paused
    running: int
    slots: Ints  # (C, G, running)


class Blocks(NamedTuple):
    stacks: list[Stack]
    slot: Ints  # by move
    slots: int


def find_blocks(process: Process, model: Model) -> Blocks:
    """The blocks of a process."""
    if "blocks" not in process.cache:
        process.cache["blocks"] = _find(process, model)
    return process.cache["blocks"]


def _find(process: Process, model: Model) -> Blocks:
    race, paused = process.race.tolist(), process.paused.tolist()
    shapes = defaultdict(list)
    for nodes in _components(process):
        clocks = sorted(process.races[race[nodes[0]]], key=lambda c: model.clocks[c].dist)
        nodes.sort(key=paused.__getitem__)
        running = sum(not paused[node] for node in nodes)
        dists = tuple(model.clocks[clock].dist for clock in clocks)
        shapes[dists, len(nodes), running].append((clocks, nodes))
    stacks, slot_of, size = [], {}, len(race)
    for (dists, _, running), blocks in shapes.items():
        first = size + len(slot_of)
        for c in range(len(dists)):
            for clocks, nodes in blocks:
                for node in nodes[:running]:
                    slot_of[node, clocks[c]] = size + len(slot_of)
        slots = np.arange(first, size + len(slot_of)).reshape(len(dists), len(blocks), running)
        members = np.array([nodes for _, nodes in blocks])
        stacks.append(Stack(tuple(blocks[0][0]), members, running, slots))
    moves = zip(process.source.tolist(), process.fires.tolist(), strict=True)
    slot = [node if clock < 0 else slot_of[node, clock] for node, clock in moves]
    return Blocks(stacks, np.array(slot, dtype=np.intp), size + len(slot_of))


def _components(process: Process) -> list[list[int]]:
    """The racing nodes, in the groups that carrying moves join."""
    group = {node: [node] for node in np.flatnonzero(process.race).tolist()}
    carries = process.carries
    for a, b in zip(
        process.source[carries].tolist(), process.target[carries].tolist(), strict=True
    ):
        if group[a] is not group[b]:
            small, large = sorted((group[a], group[b]), key=len)
            large += small
            for node in small:
                group[node] = large
    return [nodes for node, nodes in group.items() if nodes[0] == node]
