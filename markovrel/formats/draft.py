"""From what a reader found to a checked graph.

A *draft* holds the states and edges of a file, each with its *place*: the file and line. The
model's own checks know nothing of files, so their messages get the places here.
"""

from __future__ import annotations

import contextlib
import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx

from markovrel.errors import ModelError, suggest
from markovrel.model import Model, as_model
from markovrel.model.core import name_edge
from markovrel.model.expressions import shorten

_MAX_PROBLEMS = 100


class Problems:
    """Collects errors under their places, so that one error can list them all."""

    def __init__(self) -> None:
        self.found: list[str] = []

    @contextlib.contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Note a `ModelError` raised inside, and go on unless there are too many."""
        try:
            yield
        except ModelError as error:
            if len(self.found) >= _MAX_PROBLEMS:
                self.check()
            self.found.extend(f"{place}: {problem}" for problem in error.problems)

    def check(self) -> None:
        """Raise all that was noted."""
        if self.found:
            raise ModelError(self.found) from None


def near_miss(word: str, known: Iterable[str]) -> str | None:
    """The known key or heading that a word is probably meant to be."""
    word = word[:100].strip().casefold()
    rivals = [name for name in known if name[0] == word[:1]]
    swapped = (name for name in rivals if sorted(name) == sorted(word))
    return next(iter([*swapped, *difflib.get_close_matches(word, rivals, 1, 0.82)]), None)


def edges_of(graph: nx.DiGraph) -> Iterator[tuple[Any, Any, Any, dict[Any, Any]]]:
    """Source, target, key and attributes. The key is None if NetworkX would give the same."""
    for source in graph:
        for target, data in graph[source].items():
            if not graph.is_multigraph():
                yield source, target, None, data
                continue
            counted = all(type(key) is int and key == k for k, key in enumerate(data))
            for key, attributes in data.items():
                yield source, target, None if counted else key, attributes


def find_state(name: Any, states: Collection[Any]) -> Any:
    """The state that a name means, or None. Names are typed, so "3" and 3 find each other."""
    with contextlib.suppress(TypeError):
        if name in states:
            return name
    text = str(name).replace(" ", "")
    alike = (s for s in states if not (isinstance(s, str) and isinstance(name, str)))
    return next((state for state in alike if str(state).replace(" ", "") == text), None)


def down_states(
    states: Collection[Any], labels: Mapping[str, set[Any]], up: Any, down: Any
) -> set[Any]:
    """The states that are down, by the option `up` or `down` of `read`."""
    option, given = ("down", down) if up is None else ("up", up)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if isinstance(given, tuple) and find_state(given, states) is not None:
        several = False
    chosen = set()
    for name in given if several else [given]:
        if (state := find_state(name, states)) is not None:
            chosen.add(state)
        elif isinstance(name, str) and name in labels:
            chosen |= labels[name]
        else:
            known = labels if isinstance(states, range) else [*labels, *states]
            raise ModelError(f"{option}: no label or state {shorten(name)}{suggest(name, known)}")
    return chosen if up is None else set(states) - chosen


@dataclass
class Draft:
    """The content of a file."""

    path: Path
    graph: dict[Any, Any] = field(default_factory=dict)
    states: list[tuple[str, Any, dict[Any, Any]]] = field(default_factory=list)
    edges: list[tuple[str, Any, Any, Any, dict[Any, Any]]] = field(default_factory=list)
    down: list[tuple[str, Any]] = field(default_factory=list)
    multigraph: bool = False
    places: dict[str, str] = field(default_factory=dict)  # by the name that messages use

    def build(self, up: Any, down: Any, initial: Any, params: Mapping[str, Any]) -> nx.DiGraph:
        """The graph, checked as a model, with the options of `read`."""
        problems = Problems()
        graph, keys = self._graph(problems)
        for place, name in self.down:
            with problems.at(place):
                (state,) = down_states(graph, {}, None, [name])
                if graph.nodes[state].get("up") is True:
                    raise ModelError(f"state {shorten(state)} is marked both up and down")
                graph.nodes[state]["up"] = False
        if up is not None or down is not None:
            with problems.at(str(self.path)):
                _mark(graph, up, down)
        problems.check()
        if initial is not None:
            graph.graph["initial"], self.places["initial"] = initial, str(self.path)
        _find_initial(graph)
        try:
            _set_params(graph, params)
            Model.from_graph(graph)
        except ModelError as error:
            raise ModelError(self._placed(error.problems, keys)) from None
        return graph

    def _graph(self, problems: Problems) -> tuple[nx.DiGraph, list[Any]]:
        """The graph, and the key that each edge has in it."""
        pairs = {(source, target) for _, source, target, _, _ in self.edges}
        keyed = any(edge[3] is not None for edge in self.edges)
        multi = self.multigraph or keyed or len(pairs) < len(self.edges)
        graph = nx.MultiDiGraph() if multi else nx.DiGraph()
        graph.graph.update(self.graph)
        listed: dict[Any, str] = {}
        for place, state, _ in self.states:
            if state in listed:
                problems.found.append(f"{place}: state {shorten(state)} is listed twice")
            listed[state] = place
        used: dict[Any, str] = {}
        for place, source, target, _, _ in self.edges:
            used.setdefault(source, place)
            used.setdefault(target, place)
        if None in listed or None in used:
            raise ModelError(f"{(used | listed)[None]}: None cannot be a state")
        # A list of some states only, such as the down ones, must not decide which comes first.
        if used.keys() <= listed.keys():
            graph.add_nodes_from((state, {}) for state in listed)
        else:
            graph.add_nodes_from((state, {}) for state in used | listed)
            problems.found.extend(self._slips(listed, used))
        for _, state, attributes in self.states:
            graph.nodes[state].update(attributes)
        keys = []
        for place, source, target, key, attributes in self.edges:
            if key is not None and graph.has_edge(source, target, key):
                problems.found.append(f"{place}: {name_edge(source, target, key)} is given twice")
            key = graph.add_edge(source, target, *([key] if multi else []))
            graph.get_edge_data(source, target, *([key] if multi else [])).update(attributes)
            keys.append(key)
        return graph, keys

    def _slips(self, listed: dict[Any, str], used: dict[Any, str]) -> Iterator[str]:
        """Names that look misspelt. Such a name would quietly be a state of its own."""
        mend = "; if it is a state of its own, list every state"
        for state in [state for state in listed if state not in used][:_MAX_PROBLEMS]:
            yield (
                f"{listed[state]}: state {shorten(state)} is in no transition"
                f"{suggest(state, used).rstrip('?')}{mend}"
            )
        sources, targets = ({edge[end] for edge in self.edges} for end in (1, 2))
        looks = {state: _look(state) for state in used}
        alike = Counter(looks.values())
        loose = [s for s in used if alike[looks[s]] > 1 and not (s in sources and s in targets)]
        for state in loose[:_MAX_PROBLEMS]:
            twin = next(other for other in used if other != state and looks[other] == looks[state])
            yield f"{used[state]}: state {shorten(state)} looks like {shorten(twin)}{mend}"

    def _placed(self, problems: Iterable[str], keys: list[Any]) -> Iterator[str]:
        places = dict(self.places)
        for (place, source, target, _, _), key in zip(self.edges, keys, strict=True):
            places[name_edge(source, target, key)] = place
            places.setdefault(f"state {shorten(source)}", place)
        listed = {f"state {shorten(state)}": place for place, state, _ in self.states}
        # A problem with a state is in its own row, or else in the edges that leave it.
        own_first, edges_first = places | listed, listed | places
        for problem in problems:
            places = (
                own_first if re.search("reward|attribute|up is|belongs", problem) else edges_first
            )
            subjects = (problem[: colon.start()] for colon in re.finditer(": ", problem))
            place = next((places[name] for name in subjects if name in places), str(self.path))
            mend = "a value among the file's parameters, or in params="
            yield f"{place}: " + problem.replace("a default in the graph's `params`", mend)


def _look(state: Any) -> str:
    return "".join(unicodedata.normalize("NFKC", str(state)).casefold().split()).strip("#.,;")


def _mark(graph: nx.DiGraph, up: Any, down: Any) -> None:
    """Replace the file's own marks of up and down. A reward serves as a label of its earners."""
    labels: dict[str, set[Any]] = {}
    for state, rewards in graph.nodes(data="rewards"):
        if isinstance(rewards, dict):
            rewards = [name for name, weight in rewards.items() if weight]
        for name in rewards if isinstance(rewards, list | tuple | set | frozenset) else [rewards]:
            if isinstance(name, str):
                labels.setdefault(name, set()).add(state)
    failed = down_states(graph, labels, up, down)
    for state, attributes in graph.nodes(data=True):
        if state in failed or "up" in attributes:
            attributes["up"] = state not in failed


def _find_initial(graph: nx.DiGraph) -> None:
    def found(name: Any) -> Any:
        state = find_state(name, graph)
        return name if state is None else state

    initial = graph.graph.get("initial")
    if isinstance(initial, Mapping):
        graph.graph["initial"] = {found(name): share for name, share in initial.items()}
    elif initial is not None:
        graph.graph["initial"] = found(initial)


def _set_params(graph: nx.DiGraph, params: Mapping[str, Any]) -> None:
    """Set parameters that the file defines, or uses without a value."""
    own = graph.graph.get("params") or {}
    if not params or not isinstance(own, dict):
        return
    lacking = ""
    if not params.keys() <= own.keys():
        try:
            as_model(graph)
        except ModelError as error:
            lacking = "\n".join(error.problems)
    if unknown := [n for n in params if n not in own and f"parameter {shorten(n)}" not in lacking]:
        raise ModelError(
            f"the file has no parameter {shorten(n)}{suggest(n, own)}" for n in unknown
        )
    graph.graph["params"] = own | dict(params)
