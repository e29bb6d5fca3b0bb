"""The whole derivation in a paper's order: states, probabilities, sojourn times, measures."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import sympy
from sympy import Expr

from markovrel.errors import MarkovrelError
from markovrel.symbolic.algebra import size
from markovrel.symbolic.engine import Engine
from markovrel.symbolic.equations import dot
from markovrel.symbolic.functions import STAY
from markovrel.symbolic.laws import Meaning
from markovrel.symbolic.layers import Layers, state_indices
from markovrel.symbolic.markup import BREAK, Markup
from markovrel.symbolic.names import Name, Names, defined_names
from markovrel.symbolic.printer import Printer

T = TypeVar("T")

# What each kind of symbol means, by kind and by whether it has a superscript.
_MEANINGS = {
    ("p", False): "is the chance that the next regeneration point after one in state i is in j.",
    ("p", True): "is the same by way of state k, whose entry is not a regeneration point.",
    ("psi", False): "is the mean stay in state i, when it is entered at a regeneration point.",
    ("psi", True): "is the mean time in state k after that stay, until the next such point.",
    ("m", False): "is the mean time to the next regeneration point, where that is longer.",
    ("n", True): "is the mean number of moves from state j to state k in that time.",
    ("q", False): "is the chance of state j if a failure also counts as a regeneration point.",
    ("q", True): "is the chance of state j by way of state k, if a failure counts as such a point.",
    ("z", False): "is the mean time to the next regeneration point or failure.",
}
_READABLE = 2_000  # symbols; beyond this, the formula in the parameters may be the shorter
_TITLES = {"up": "availability", "down": "unavailability"}


def _length(formulas: Iterable[Expr] | None) -> float:
    return math.inf if formulas is None else sum(map(size, formulas))


class Document:
    """The results to print, which are worked out once for all formats.

    Where there is no embedded chain, or its formulas are far longer, a measure is given directly in
    the parameters. Where there is no closed form either, the reason stands in its place.
    """

    def __init__(self, engine: Engine, layers: Callable[[], Layers]) -> None:
        self.engine, names = engine, engine.model.reward_names
        self.reasons: dict[str, MarkovrelError] = {}
        self.layers = self._attempt("layers", layers)
        # A second call of `layers` costs nothing if the first succeeded.
        self.mtsf = self._attempt("mtsf", lambda: layers().mtsf) if self.layers else None
        if _length(self.mtsf) > _READABLE:
            direct = self._attempt("mtsf", lambda: [engine.mtsf(), sympy.S.One])
            self.mtsf = min(self.mtsf, direct, key=_length)
        classes = self._attempt("rates", lambda: layers().classes) if self.layers else None
        self.weights = classes[0].weights if classes and len(classes) == 1 else {}
        self.rates = None
        if classes and not self.weights:
            self.rates = self._attempt("rates", lambda: [layers().long_run({n: 1}) for n in names])
        length = _length(self.weights.values() or self.rates)
        if length > _READABLE:
            direct = self._attempt("rates", lambda: list(map(engine.long_run, names)))
            if _length(direct) < length:
                self.weights, self.rates = {}, direct
        if self.layers is None and self.mtsf is None and self.rates is None:
            raise self.reasons["rates"]

    def _attempt(self, part: str, compute: Callable[[], T]) -> T | None:
        try:
            return compute()
        except MarkovrelError as error:
            self.reasons[part] = error
            return None

    def write(self, out: Markup) -> str:
        """The derivation in one format."""
        return _Writer(self, out).page()


class _Writer:
    def __init__(self, document: Document, out: Markup) -> None:
        self.document, self.out, self.engine = document, out, document.engine
        self.model, self.layers = self.engine.model, document.layers
        self.indices = state_indices(self.model)
        self.definitions = self.layers.definitions if self.layers else {}
        own = defined_names(self.engine, self.definitions)
        self.shares = {i: sympy.Dummy() for i in document.weights}
        own |= {share: Name("u", self.indices[i]) for i, share in self.shares.items()}
        self.rewards = {name: sympy.Dummy() for name in self.model.reward_names}
        self.denominator = sympy.Dummy()
        own |= {self.denominator: Name("D")}
        self.names = Names(self.engine, own)
        for name, symbol in self.rewards.items():
            word = _TITLES.get(name, name)
            self.names.symbols[symbol] = self.names.first([Name(word), Name("rate", word)])
        times = {symbol for symbol, item in self.definitions.items() if item.kind not in "pq"}
        self.formula = Printer(out, self.names, self.engine.laws, times | {*self.rewards.values()})

    def page(self) -> str:
        data, out = self.model.graph_data, self.out
        results = [*self._first_layer(), *self._mtsf(), *self._long_run()]
        source = [self._say(str(data["citation"]))] if data.get("citation") else []
        title = str(data.get("title") or data.get("name") or "Closed forms")
        # The notation comes first, but lists only what the results have used.
        return out.page(out.prose(title), [*source, *self._states(), *self._notation(), *results])

    def _say(self, text: str) -> str:
        return self.out.paragraph(self.out.prose(text))

    def _heading(self, text: str) -> str:
        return self.out.heading(self.out.prose(text))

    def _equation(self, left: str, *right: str) -> str:
        equals = self.out.sign("=")
        return left + equals + (BREAK + equals).join(right)

    def _short(self, expr: Expr) -> str:
        return self.formula(expr.subs(self.names.abbreviations))

    def _refusal(self, part: str) -> str:
        return self._say(f"Not derived: {self.document.reasons[part]}.")

    def _states(self) -> Iterator[str]:
        model, out = self.model, self.out
        nodes = model.node_data or [{}] * len(model.states)
        earners = {name: model.reward(name).states.tolist() for name in model.rewards}
        points = self.layers.sojourn if self.layers else {}
        rows = [["i", "state", "label", "system", "regenerative", "earns"]] + [
            [
                self.indices[i],
                str(state),
                str(nodes[i].get("label", "")),
                "up" if model.up[i] else "down",
                "" if not self.layers else "yes" if i in points else "no",
                ", ".join(name for name, states in earners.items() if i in states),
            ]
            for i, state in enumerate(model.states)
        ]
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        yield self._heading("States")
        cells = [map(self._label if c[0] == "label" else out.prose, c) for c in columns]
        yield out.table(list(zip(*cells, strict=True)))
        starts = ", ".join(self.indices[i] for i in model.initial)
        several = len(model.initial) > 1
        yield self._say(
            f"The system starts in {'one of the states' if several else 'state'} {starts}."
        )

    def _label(self, label: str) -> str:
        """A state's label, with what follows each _ lowered if the graph asks for that."""
        out = self.out
        if self.model.graph_data.get("subscripts") is not True:
            return out.prose(label)
        first, *others = re.split(r"(?<=\S)_([^\W_]+)", label)
        return out.prose(first) + "".join(
            out.inline(out.scripts(out.word(""), out.word(lower))) + out.prose(rest)
            for lower, rest in zip(others[::2], others[1::2], strict=True)
        )

    def _notation(self) -> Iterator[str]:
        model, out, names, laws = self.model, self.out, self.names, self.engine.laws
        rows = [
            [self.formula(symbol), f"parameter {symbol}, by default {float(value):.12g}"]
            for symbol, value in self.engine.scalars.point.items()
        ]
        for c, name in names.clocks.items():
            law = "any distribution" if c in laws.arbitrary else _cut(repr(laws.dist(c)))
            rows.append([name.write(out), f"{model.clock_name(c)}: {law}"])
        for (clocks, _, part), name in names.others.items():
            if part:
                rows.append(
                    [name.write(out), f"in {model.clock_name(clocks[0])}: {_cut(repr(part))}"]
                )
        fixed = [
            self._equation(out.word(name), self.formula(value))
            for name, value in self.engine.scalars.params.items()
            if value != sympy.Symbol(name)
        ]
        fixed += [
            self._equation(*map(self.formula, (b, a))) for a, b in names.abbreviations.items()
        ]
        integrals = [
            self._integral(key, name) for key, name in names.others.items() if not key.part
        ]
        if rows or fixed:
            yield self._heading("Notation")
        if rows:
            header = list(map(out.prose, ["symbol", "meaning"]))
            yield out.table([header, *([out.inline(a), out.prose(b)] for a, b in rows)])
        if laws.meanings:
            G = Name("G")
            mean = out.word("E") + out.sign("[") + G.write(out) + out.sign("]")
            yield out.paragraph(
                out.prose("A distribution function ")
                + out.inline(G.write(out))
                + out.prose(" has the Laplace–Stieltjes transform ")
                + out.inline(G.write(out, "~"))
                + out.prose(", the survival function ")
                + out.inline(G.write(out, "-"))
                + out.prose(" and the mean ")
                + out.inline(mean)
                + out.prose(".")
            )
        if fixed or integrals:
            yield out.equations([*fixed, *integrals])

    def _integral(self, meaning: Meaning, name: Name) -> str:
        out, clocks = self.out, self.names.clocks
        s, t = self.names.s.write(out), self.names.t.write(out)
        others = [c for c in meaning.clocks if c != meaning.which]
        step = t if meaning.which == STAY else clocks[meaning.which].write(out) + out.brackets(t)
        parts = [
            out.scripts(out.sign("∫"), out.number("0"), out.sign("∞")),
            out.word("exp") + out.brackets(out.sign("-") + s + t),
            *(clocks[c].write(out, "-") + out.brackets(t) for c in others),
            out.word("d") + step,
        ]
        return self._equation(name.write(out) + out.brackets(s), out.word(" ").join(parts))

    def _defined(self, *kinds: str) -> Iterator[str]:
        """What the symbols of some kinds mean, and their definitions."""
        out, sentences, lines = self.out, [], []
        for (kind, raised), meaning in _MEANINGS.items():
            found = [
                s for s, d in self.definitions.items() if (d.kind, bool(d.upper)) == (kind, raised)
            ]
            if found and kind in kinds:
                i, j, k = map(out.letter, "ijk")
                upper = out.brackets(j + k if kind == "n" else k) if raised else ""
                letter = out.letter(self.names.symbols[found[0]].base)
                example = out.scripts(letter, i + j if kind in "pq" else i, upper)
                sentences.append(f"{out.inline(example)} {out.prose(meaning)}")
        for kind in kinds:
            lines += [
                self._equation(self.formula(symbol), self._short(item.value))
                for symbol, item in sorted(self.definitions.items(), key=lambda pair: pair[1][:3])
                if item.kind == kind
            ]
        if lines:
            yield out.paragraph(" ".join(sentences))
            yield out.equations(lines)

    def _first_layer(self) -> Iterator[str]:
        yield self._heading("Transition probabilities")
        if self.layers is None:
            yield self._refusal("layers")
            return
        yield from self._defined("p")
        yield self._heading("Mean sojourn times")
        yield from self._defined("psi", "m", "n")

    def _mtsf(self) -> Iterator[str]:
        yield self._heading("Mean time to system failure")
        if self.document.mtsf is None:
            yield self._refusal("mtsf")
            return
        used = set().union(*(part.free_symbols for part in self.document.mtsf))
        self.definitions = {s: item for s, item in self.definitions.items() if s in used}
        yield from self._defined("q", "z")
        formula = self.formula.ratio(
            *(x.subs(self.names.abbreviations) for x in self.document.mtsf)
        )
        yield self.out.equations([self._equation(self.out.word("MTSF"), formula)])

    def _long_run(self) -> Iterator[str]:
        out, layers, formula, rates = self.out, self.layers, self.formula, self.document.rates
        lines = []
        if layers and self.shares:
            yield self._heading("Stationary vector of the embedded chain")
            yield self._say("It is proportional to these weights, and 0 in any other state.")
            weights = self.document.weights
            yield out.equations(
                [self._equation(formula(u), formula(weights[i])) for i, u in self.shares.items()]
            )
            lines.append(
                self._equation(formula(self.denominator), formula(layers.length(self.shares)))
            )
            rates = [dot(self.shares, part) / self.denominator for part in layers.earnings.values()]
        yield self._heading("Long-run measures, per unit of time")
        if rates is None:
            yield self._refusal("rates")
            return
        for symbol, rate in zip(self.rewards.values(), rates, strict=True):
            lines.append(self._equation(formula(symbol), self._short(rate)))
        for name in self.model.measures:
            lines.append(
                self._equation(out.word(name), formula(dot(self.engine.form(name), self.rewards)))
            )
        yield out.equations(lines)


def _cut(text: str) -> str:
    return text if len(text) <= 200 else text[:200] + "…"
