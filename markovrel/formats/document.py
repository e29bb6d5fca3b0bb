"""Our own model file: one schema, spelt in TOML or in JSON.

A *document* is what either syntax parses to: tables, arrays, text, numbers and booleans. Data
that the syntaxes lack is *tagged*: it is a table whose one key says what it is, such as
``{set = ["busy"]}``. A state is never a list, so there a bare array is a tuple.

Every later release must read what this module writes. Anything new needs a new format version.
"""

from __future__ import annotations

import datetime
import json
import math
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import networkx as nx

from markovrel.errors import ModelError
from markovrel.formats.draft import Draft, Problems, edges_of, near_miss
from markovrel.formats.notation import literal, parse_distribution, parse_literal, plain
from markovrel.formats.text import (
    FORMAT_VERSION,
    at,
    check_depth,
    check_version,
    read_text,
)
from markovrel.model.core import name_edge
from markovrel.model.expressions import shorten
from markovrel.model.spelling import ATTRIBUTES

_KEYS = {
    "graph": ("format_version", "multigraph", "down", "states", "transitions", "extra"),
    "node": ("name", "extra"),
    "edge": ("from", "to", "key", "extra"),
}
_SYNONYMS = {
    **dict.fromkeys(("edges", "links"), "transitions"),
    **{"nodes": "states", "state": "name", "id": "name", "source": "from", "target": "to"},
    **{"version": "format_version", "start": "initial", "down": "up", "failed": "up"},
    **dict.fromkeys(("up", "up_states", "down_states", "failed_states"), "down"),
}
# In TOML a key that is typed at the end of the file belongs to the last table.
_AT_THE_TOP = ("initial", "down", "params", "measures", "format_version")
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_TOKEN = re.compile(
    r"""
      (?P<header>^[ \t]*\[\[?[ \t]*["']?(?P<table>[A-Za-z_]+)["']?[ \t]*(?P<dotted>\.)?)
    | (?P<word>\"\"\"(?:[^\\]|\\.)*?(?:"{3,5}|\Z)|'''.*?(?:'{3,5}|\Z)
        |"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|[\w-]++)(?P<key>[ \t]*[=:])?
    | \#[^\n]* | [][{}.,\n]
    """,
    re.X | re.M | re.S,
)


def read_document(path: Path, encoding: str | None) -> Draft:
    """The model in a .toml or .json file."""
    text = read_text(path, encoding)
    is_json = path.suffix.lower() == ".json"
    lines = _Lines(text, path, is_json)
    document = _parse(text, path, is_json)
    if not isinstance(document, dict):
        raise ModelError(f'{path}: expected an object such as {{"transitions": [...]}}')
    check_version(document.pop("format_version", 1), lines.key("format_version"))

    draft, problems = Draft(path), Problems()
    for key, value in document.items():
        with problems.at(lines.key(key)):
            if key in ("states", "transitions"):
                if not isinstance(value, list) or not all(isinstance(v, dict) for v in value):
                    raise ModelError(f"{key!r} must be an array of tables, as [[{key}]] gives")
                for position, entry in enumerate(value):
                    with problems.at(place := lines.entry(key, position)):
                        (_read_state if key == "states" else _read_edge)(draft, place, entry)
            elif key == "multigraph":
                if not isinstance(value, bool):
                    raise ModelError(f"'multigraph' is {shorten(value)}; write true or false")
                draft.multigraph = value
            elif key == "down":
                names = value if isinstance(value, list) else [value]
                draft.down = [(lines.key(key), _state(name)) for name in names]
            else:
                draft.graph |= _attributes({key: value}, "graph")
    problems.check()
    for kind, key in (("parameter", "params"), ("measure", "measures")):
        if isinstance(defined := draft.graph.get(key), dict):
            draft.places |= {f"{kind} {name!r}": lines.key(name) for name in defined}
    draft.places["initial"] = lines.key("initial")
    return draft


class _Lines:
    """Where keys and entries are, which neither parser tells. It also checks the nesting."""

    def __init__(self, text: str, path: Path, is_json: bool) -> None:
        self._path = path
        self._keys: dict[str, int] = {}
        self._entries: dict[str, list[int]] = defaultdict(list)
        line, depth, dots, top, array = 1, 0, 0, int(is_json), ""
        for token in _TOKEN.finditer(text):
            word = token[0]
            if token["header"] and depth == 0:
                self._keys.setdefault(token["table"], line)
                if not token["dotted"]:
                    self._entries[token["table"]].append(line)
                top = -1  # no key after a header is at the top
            elif token["key"]:
                key = token["word"].strip("\"'")
                if depth == top:
                    array, self._keys[key] = key, line
                self._keys.setdefault(key, line)
            elif word == "{" and depth == top + 1 and top >= 0:
                self._entries[array].append(line)
            if token["header"] or word in ("[", "{"):
                depth += word.count("[") or 1
            depth -= word in ("]", "}")
            dots = 0 if word in (",", "\n") else dots + (word == ".")
            try:
                check_depth(depth + dots)
            except ModelError as error:
                raise ModelError(f"{at(path, line)}: {error}") from None
            line += word.count("\n")

    def key(self, name: str) -> str:
        return at(self._path, self._keys[name]) if name in self._keys else str(self._path)

    def entry(self, array: str, position: int) -> str:
        lines = self._entries[array]
        return at(self._path, lines[position]) if position < len(lines) else self.key(array)


def _parse(text: str, path: Path, is_json: bool) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r" ?\(at line (\d+), .*|: line (\d+) column .*", str(error))
        if not found:
            raise ModelError(f"{path}: {error}") from None
        line = int(found[1] or found[2])
        source = text.split("\n", line)[line - 1].strip(" \t")
        raise ModelError(
            f"{at(path, line)}: not valid {'JSON' if is_json else 'TOML'} "
            f"({str(error)[: found.start()]}): {shorten(source)}{_hint(source, is_json)}"
        ) from None


def _hint(line: str, is_json: bool) -> str:
    for pattern, hint in (
        ("\xa0", "retype the no-break space"),
        ("[“”„‘’]", 'use straight quotes (")'),
        (r"[=:]\s*-?\d+,\d", "write numbers with a decimal point"),
        (r"[=:]\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"^(//|/\*|#)" if is_json else r"^(//|/\*|;)", "that is not a comment here"),
        (r"^[\]}]|,\s*[\]}]", "look for a comma before the bracket"),
        (r"""^[^"'=]*=\s*[^\s"'[{]*[A-Za-z]""", "put text and expressions in quotes"),
    ):
        if re.search(pattern, line[:1000]):
            return f"; {hint}"
    return ""


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"the key {shorten(key)} comes twice in {shorten(dict(pairs))}")
        table[key] = value
    return table


def _read_state(draft: Draft, place: str, entry: dict[str, Any]) -> None:
    attributes = _attributes(entry, "node", needs=("name",))
    draft.states.append((place, _state(entry["name"]), attributes))


def _read_edge(draft: Draft, place: str, entry: dict[str, Any]) -> None:
    attributes = _attributes(entry, "edge", needs=("from", "to"))
    key = _state(entry["key"]) if entry.get("key") is not None else None
    draft.edges.append((place, _state(entry["from"]), _state(entry["to"]), key, attributes))


def _attributes(entry: dict[str, Any], owner: str, needs: tuple[str, ...] = ()) -> dict[str, Any]:
    """The attributes that a table gives its graph, state or edge."""
    attributes: dict[Any, Any] = {}
    known = (*_KEYS[owner], *sorted(ATTRIBUTES[owner]))
    for key, value in entry.items():
        if key not in known and (meant := _meant(key, known, entry)):
            raise ModelError(
                f"unknown key {shorten(key)}; did you mean {meant!r}? Your own can go in 'extra'"
            )
        if key in _AT_THE_TOP and owner != "graph" and key not in known:
            raise ModelError(f"{key!r} belongs at the top of the file, above every [table]")
        if (owner, key) == ("edge", "up"):
            raise ModelError("'up' belongs to a state, not to a transition")
        if key == "extra":
            if not isinstance(extra := _decode(value), dict):
                raise ModelError(f"'extra' is {shorten(value)}; it must be a table")
            attributes |= extra
        elif key in _KEYS[owner] or (value is None and key in ATTRIBUTES[owner]):
            continue  # other programs write null for what is not there
        elif (owner, key) == ("edge", "dist") and isinstance(value, str):
            attributes[key] = parse_distribution(value)
        elif (owner, key) == ("graph", "initial") and isinstance(value, list):
            attributes[key] = _state(value)
        else:
            attributes[key] = _decode(value)
    for key in needs:
        if entry.get(key) is None:
            raise ModelError(f"{shorten(entry)} has no {key!r}")
    return attributes


def _meant(key: str, known: tuple[str, ...], entry: dict[str, Any]) -> str | None:
    synonym = _SYNONYMS.get(key.lower())
    return synonym if synonym in known and synonym not in entry else near_miss(key, known)


def _state(value: Any) -> Any:
    state = tuple(map(_state, value)) if isinstance(value, list) else _decode(value)
    try:
        hash(state)
    except TypeError:
        raise ModelError(
            f"{shorten(value)} is not a name; use text, a number or an array"
        ) from None
    return state


def _tag(table: dict[Any, Any]) -> str | None:
    if len(table) != 1:
        return None
    ((key, value),) = table.items()
    if key == "literal":
        return key if isinstance(value, str) else None
    return key if key in (*_COLLECTIONS, "pairs") and isinstance(value, list) else None


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if not isinstance(value, dict):
        return value
    tag = _tag(value)
    if tag is None:
        return {key: _decode(item) for key, item in value.items()}
    if tag == "literal":
        return parse_literal(value[tag])
    if tag != "pairs":
        return _COLLECTIONS[tag](map(_decode if tag == "tuple" else _state, value[tag]))
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in value[tag]):
        raise ModelError(f"{shorten(value)} must hold pairs such as [1, 0.5]")
    return {_state(key): _decode(item) for key, item in value[tag]}


def _encode(value: Any, depth: int = 0, *, state: bool = False) -> Any:
    # A state's attributes are three levels down in the file, and a tag takes up to three.
    check_depth(depth + 5)
    value = plain(value)
    if isinstance(value, dict):
        if all(_is_text(key) for key in value):
            table = {key: _encode(item, depth + 1) for key, item in value.items()}
            if not _tag(table):
                return table
        pairs = value.items()
        return {
            "pairs": [[_encode(k, depth + 3, state=True), _encode(v, depth + 3)] for k, v in pairs]
        }
    if isinstance(value, list) or (state and isinstance(value, tuple)):
        return [_encode(item, depth + 1, state=state) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, depth + 2) for item in value]}
    if isinstance(value, set | frozenset):
        items = [_encode(item, depth + 2, state=True) for item in value]
        return {"set" if isinstance(value, set) else "frozenset": sorted(items, key=repr)}
    if (
        _is_text(value)
        or (isinstance(value, int) and abs(value) < 2**63)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    return {"literal": literal(value)}


def _is_text(value: Any) -> bool:
    """Whether it is a string that UTF-8 can hold."""
    return isinstance(value, str) and not re.search("[\ud800-\udfff]", value)


def _entry(attributes: dict[Any, Any], owner: str) -> dict[str, Any]:
    """The table for a graph, a state or an edge. Attributes that are not ours go under `extra`."""
    entry, extra = {}, {}
    for key, value in attributes.items():
        if key not in ATTRIBUTES[owner]:
            extra[key] = value
        elif key == "dist" and value is not None:
            entry[key] = literal(value)
        else:
            entry[key] = _encode(value, state=key == "initial" and isinstance(value, tuple))
    return entry | ({"extra": _encode(extra)} if extra else {})


def _document(graph: nx.DiGraph) -> dict[str, Any]:
    document: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if graph.is_multigraph():
        document["multigraph"] = True
    problems, states, edges = Problems(), [], []
    with problems.at("the graph's attributes"):
        document |= _entry(graph.graph, "graph")
    for state, attributes in graph.nodes(data=True):
        with problems.at(f"state {state!r}"):
            states.append({"name": _encode(state, state=True)} | _entry(attributes, "node"))
    problems.check()
    for source, target, key, attributes in edges_of(graph):
        with problems.at(name_edge(source, target, key)):
            ends = {"from": source, "to": target} | ({} if key is None else {"key": key})
            entry = {name: _encode(end, state=True) for name, end in ends.items()}
            edges.append(entry | _entry(attributes, "edge"))
    problems.check()
    return document | {"states": states, "transitions": edges}


def json_text(graph: nx.DiGraph) -> str:
    """A graph as JSON, with a line for each state and each transition."""
    dump: Callable[[Any], str] = json.JSONEncoder(ensure_ascii=False).encode
    parts = []
    for key, value in _document(graph).items():
        if key in ("states", "transitions") and value:
            parts.append(f'"{key}": [\n    ' + ",\n    ".join(map(dump, value)) + "\n  ]")
        else:
            parts.append(f'"{key}": {dump(value)}')
    return "{\n  " + ",\n  ".join(parts) + "\n}\n"


def toml_text(graph: nx.DiGraph) -> str:
    """A graph as TOML, laid out as one would type it."""
    document = _document(graph)
    arrays = {key: document.pop(key) for key in ("states", "transitions")}
    tables = {key: document.pop(key) for key in ("params", "measures", "extra") if key in document}
    lines = list(_toml_pairs(document))
    for key, table in tables.items():
        lines += ["", f"[{key}]", *_toml_pairs(table)]
    for array, entries in arrays.items():
        for entry in entries:
            lines += ["", f"[[{array}]]", *_toml_pairs(entry)]
    return "\n".join(lines) + "\n"


def _toml_pairs(table: dict[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        yield f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(_toml_pairs(value)) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    # TOML spells text, numbers and booleans as JSON does, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
