"""The look of a diagram: from states and arrows with their text, to DOT.

Nothing here knows of models. All text is Graphviz HTML, made by `notation`, and comes as a list of
lines. Nodes get generated ids, because ``a:b`` in DOT would be a port.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovrel.display import routing
from markovrel.display.rendering import Diagram, run
from markovrel.display.routing import Array

_FONT = "DejaVu Serif,Cambria,serif"
_TEXT = {"fontname": _FONT, "fontsize": "13"}
_ARROW_SIZE = 0.7
# For each kind of entry: Graphviz's arrowhead, its length at size 1, and its sign in the legend.
_HEADS = {
    None: ("normal", 11.5, ""),
    True: ("dotnormal", 19.5, "●"),
    False: ("nonenormal", 16.5, "×"),
}
_PALETTE = {True: ("#1f5c8b", "#e9f2f9"), False: ("#a8322a", "#fbecea")}  # outline and fill


@dataclass(frozen=True)
class State:
    lines: list[str]
    up: bool
    share: float | None = None  # of time, for shading
    partial: bool = False  # some of its edges are left out


@dataclass(frozen=True)
class Arrow:
    source: int
    target: int
    lines: list[str]
    regenerative: bool | None = None  # None leaves the entry unmarked
    instant: bool = False


def compose(
    states: Sequence[State],
    arrows: Sequence[Arrow],
    *,
    positions: Array | None,
    direction: str,
    color: bool,
    notes: Sequence[str] | None,
) -> Diagram:
    """The diagram. `notes` are the legend's last lines, and None leaves out the legend."""
    dot = Diagram(
        graph_attr={"fontname": _FONT, "fontsize": "11", "pad": "0.15"},
        node_attr={**_TEXT, "fixedsize": "shape", "margin": "0", "penwidth": "1.2"},
        edge_attr={**_TEXT, "arrowsize": str(_ARROW_SIZE), "penwidth": "0.9"},
    )
    if notes is not None:
        dot.graph_attr.update(label=_legend(states, arrows, color, notes), labelloc="b")
    text_half = _measure([item.lines for item in (*states, *arrows)])
    boxes = np.array([not state.up for state in states])
    half, label_half = _outlines(text_half[: len(states)], boxes), text_half[len(states) :]

    if positions is None:
        dot.graph_attr.update(rankdir=direction, nodesep="0.4", ranksep="0.45", mclimit="4")
        node_places: list[dict[str, str]] = [{} for _ in states]
        edge_places: list[dict[str, str]] = [{} for _ in arrows]
    else:
        # nop2 is the engine that takes every position as given.
        dot.graph_attr.update(layout="nop2")
        longest = min(2 * label_half[:, 0].max(initial=0), 110)
        centres = routing.spread(positions, half, gap=np.array([max(longest + 20, 55), 45]))
        node_places = [{"pos": _point(centre)} for centre in centres]
        edge_places = _routes(routing.Shapes(centres, half, boxes), arrows, label_half)

    for k, state in enumerate(states):
        width, height = (f"{size / 36:.3f}" for size in half[k])
        look = _look(state, color) | node_places[k]
        dot.node(f"n{k}", _label(state.lines), width=width, height=height, **look)
    for arrow, place in zip(arrows, edge_places, strict=True):
        look = {"arrowhead": _HEADS[arrow.regenerative][0]} | place
        if arrow.instant:
            look["style"] = "dashed"
        if arrow.regenerative is False:
            # Graphviz has no cross among its arrowheads, so one is written on the line's end.
            look |= {"headlabel": "×", "labelangle": "0", "labeldistance": "0.3"}
            look |= {"labelfontsize": "16"}
        label = _label(arrow.lines, padding=0 if place else 3) if arrow.lines else None
        dot.edge(f"n{arrow.source}", f"n{arrow.target}", label, **look)
    return dot


def _label(lines: Sequence[str], padding: int = 0) -> str:
    """One table row a line, since subscripts would crowd the next line of plain text."""
    rows = "".join(f"<TR><TD>{line or ' '}</TD></TR>" for line in lines or [""])
    return f'<<TABLE BORDER="0" CELLSPACING="{padding}" CELLPADDING="0">{rows}</TABLE>>'


def _measure(texts: Sequence[Sequence[str]]) -> Array:
    """Half the width and height of each text, as Graphviz will set it."""
    labels = [_label(lines) for lines in texts]
    sheet = Diagram(node_attr={**_TEXT, "shape": "plain"})
    for k, label in enumerate(distinct := list(dict.fromkeys(labels))):
        sheet.node(str(k), label)
    nodes = json.loads(run(sheet.source, "json0"), strict=False)["objects"]
    size = {distinct[int(n["name"])]: (float(n["width"]), float(n["height"])) for n in nodes}
    return 36 * np.array([size[label] for label in labels])


def _outlines(text_half: Array, boxes: Array) -> Array:
    """Half sizes of the outlines: one size for all, but for a text far larger than the usual."""
    usual = np.where(text_half <= 1.6 * np.median(text_half, axis=0), text_half, 0).max(axis=0)
    text = np.maximum(text_half, usual)
    return np.maximum(np.where(boxes[:, None], text + [9, 6], 1.27 * text + [6, 4]), [24, 17])


def _point(xy: Array) -> str:
    return f"{xy[0]:.1f},{xy[1]:.1f}"


def _routes(
    shapes: routing.Shapes, arrows: Sequence[Arrow], label_half: Array
) -> list[dict[str, str]]:
    """The attributes that fix each edge's line, label and cross."""
    curves, labels = routing.route(shapes, [(a.source, a.target) for a in arrows], label_half)
    places = []
    for arrow, curve, label in zip(arrows, curves, labels, strict=True):
        shaft = routing.shorten(curve, _ARROW_SIZE * _HEADS[arrow.regenerative][1])
        place = {"pos": "e," + " ".join(map(_point, [curve[3], *shaft])), "lp": _point(label)}
        if arrow.regenerative is False:
            place["head_lp"] = _point(routing.shorten(curve, 2)[3])
        places.append(place)
    return places


def _look(state: State, color: bool) -> dict[str, str]:
    outline, fill = _PALETTE[state.up] if color else ("#000000", "#ffffff")
    look = {"shape": "ellipse" if state.up else "box", "color": outline, "fillcolor": fill}
    if state.share is not None:
        # A power law keeps both the large shares and the rare ones apart.
        depth = 0.85 * max(state.share, 0) ** 0.4
        rgb = np.frombuffer(bytes.fromhex(outline[1:]), np.uint8).astype(float)
        look["fillcolor"] = "#" + (255 + depth * (rgb - 255)).astype(np.uint8).tobytes().hex()
        look["fontcolor"] = "#ffffff" if depth > (0.7 if color else 0.52) else "#000000"
    return look | {"style": "filled,dashed" if state.partial else "filled"}


def _legend(
    states: Sequence[State], arrows: Sequence[Arrow], color: bool, notes: Sequence[str]
) -> str:
    """A row of the signs that the picture uses, above the notes."""
    keys = []
    for up, meaning in [(True, "up state"), (False, "failed state")]:
        if any(state.up == up for state in states):
            look = _look(State([], up), color)
            style = ' STYLE="rounded"' if up else ""
            sign = (
                f'<TABLE{style} COLOR="{look["color"]}" BGCOLOR="{look["fillcolor"]}" '
                'CELLBORDER="0" FIXEDSIZE="TRUE" WIDTH="22" HEIGHT="14" CELLPADDING="0">'
                '<TR><TD WIDTH="1" HEIGHT="1"></TD></TR></TABLE>'
            )
            keys.append(f"<TD>{sign}</TD><TD>{meaning}   </TD>")
    for kind, meaning in [(True, "regenerative entry"), (False, "non-regenerative entry")]:
        if any(arrow.regenerative is kind for arrow in arrows):
            keys.append(f"<TD>{_HEADS[kind][2]} {meaning}   </TD>")
    signs = f'<TABLE BORDER="0" CELLPADDING="1"><TR>{"".join(keys)}</TR></TABLE>'
    remarks = {
        "dashed arrow: taken at once, with that probability": any(a.instant for a in arrows),
        "dashed outline: some edges are not shown": any(state.partial for state in states),
        "shade and number: long-run share of time": states[0].share is not None,
    }
    return _label([" ", signs, *notes, *filter(remarks.get, remarks)], padding=2)
