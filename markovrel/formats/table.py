"""Reading a model from tables: CSV, TSV or the sheets of a workbook.

A file holds a table of transitions, and may hold tables of states, parameters, measures and
settings, one below the other or on sheets of their own. Each starts with a *header*, a row whose
*headings* say which table it is.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from markovrel.errors import ModelError, suggest
from markovrel.formats.cells import Numbers, names, yes_or_no
from markovrel.formats.draft import Draft, Problems, near_miss
from markovrel.formats.notation import parse_literal
from markovrel.formats.sheets import Row, read_csv, read_xlsx, unguard
from markovrel.formats.text import check_version
from markovrel.model.expressions import shorten

COLUMNS = {
    "transitions": (
        *("from", "to", "rate", "dist", "clock", "prob", "rewards"),
        *("restart", "resume", "label", "key", "extra"),
    ),
    "states": ("state", "up", "down", "initial", "rewards", "label", "extra"),
    "parameters": ("parameter", "value"),
    "measures": ("measure", "expression"),
    "settings": ("setting", "value"),
}
_SPELLINGS = {
    "from": ("source", "from state", "source state"),
    "to": ("target", "to state", "target state", "destination"),
    "rate": ("transition rate",),
    "dist": ("distribution",),
    "prob": ("probability",),
    "rewards": ("reward",),
    "state": ("states", "state name"),
    "up": ("status",),
    "down": ("failed",),
    "initial": ("start", "initial state", "initial probability"),
    "parameter": ("parameters", "param", "params"),
    "measure": ("measures",),
    "value": ("values",),
}
_HEADINGS = {other: name for name, others in _SPELLINGS.items() for other in others}
_HEADINGS |= {name: name for columns in COLUMNS.values() for name in columns}
# Beside the column that they could name, or in another table, these head the user's own notes.
_EVERYDAY = ("source", "target", "status", "start")
_ARITHMETIC = ("rate", "prob", "dist", "initial", "value", "expression")
# What R, pandas and people put in a cell that is meant to be empty. A state may be called so.
_NOTHING = frozenset({"na", "n/a", "nan", "null", "-", "–", "—"})
_OPTIONAL = ("rate", "prob", "dist", "clock", "rewards", "restart", "resume", "initial", "key")
_UP = ("up", "down")
_STATUS = {"up": "up", "working": "up", "down": "down", "failed": "down"}
_SETTINGS = ("format version", "names", "multigraph", "extra")
_HEADERS = (
    "transitions need the headings 'from' and 'to', states 'state' and 'up', and parameters "
    "'parameter' and 'value'"
)
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")


class _Record(NamedTuple):
    """A row of a table: its cells that are not empty, by column."""

    table: str
    place: str
    cells: dict[str, Any]


def read_table(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> Draft:
    """The model in a .csv, .tsv or .xlsx file."""
    separator = None
    if path.suffix.lower() == ".xlsx":
        sheets = _chosen(read_xlsx(path), sheet, path)
    else:
        rows, separator = read_csv(path, encoding, lambda cells: table_of(cells) is not None)
        sheets = [rows]
    problems = Problems()
    records = [record for rows in sheets for record in _records(rows, separator, problems)]
    settings = _settings(records)
    problems.check()
    # Only a file that we wrote may have states and no transitions.
    if not any(record.table == "transitions" for record in records) and not settings:
        raise _no_table(sheets, path)
    numeric = (
        cells.get(column)
        for table, _, cells in records
        for column in (*_ARITHMETIC, "rewards")
        if table != "settings"
    )
    numbers = Numbers(decimal, stated=True) if decimal else Numbers.of(numeric, separator)

    reader = _Reader(Draft(path), numbers, str(settings.get("names")).casefold() == "literal")
    for table, place, cells in records:
        with problems.at(place):
            getattr(reader, table)(place, cells)
    problems.check()
    if "format version" not in settings:
        _check_blanks(reader.draft)
    return reader.finish()


def clean(cell: Any) -> Any:
    """A cell without its guard, and without differences that the eye cannot see."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "")
    return unguard(cell.strip())


def is_empty(column: str, cell: Any) -> bool:
    """Whether a clean cell says nothing."""
    return cell == "" or (column in _OPTIONAL and str(cell).casefold() in _NOTHING)


def read_cell(column: str, cell: Any, numbers: Numbers) -> Any:
    """The value of a cell that is not empty."""
    if column in _HEADINGS and isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise ModelError(f"the spreadsheet has made a date of {column!r} ({cell}); retype it")
    if column in _HEADINGS and _SHEET_ERROR.fullmatch(str(cell)):
        raise ModelError(
            f"{column!r} is a formula with no value ({cell}); mend or recalculate it, and save"
        )
    if column in ("rate", "prob", "value", "expression"):
        return numbers.number(cell)
    if column == "dist":
        return numbers.distribution(cell)
    if column == "rewards":
        return numbers.rewards(cell)
    if column == "restart":
        return names(cell)
    if column in _UP and (status := _STATUS.get(str(cell).casefold())):
        return status == column
    if column in (*_UP, "resume"):
        return yes_or_no(cell)
    if column == "extra":
        if not isinstance(extra := parse_literal(str(cell)), dict):
            raise ModelError(f"'extra' is {shorten(cell)}; write it as in {{'pos': [0, 1]}}")
        return extra
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def heading(cell: Any) -> str | None:
    """The column that a heading names, whatever its case, spaces and unit."""
    text = str(clean(cell))[:100].casefold()
    text = re.sub(r"\(.*\)|\[.*\]", "", text)
    return _HEADINGS.get(" ".join(re.sub(r"[-_.:*#]", " ", text).split()))


def table_of(cells: list[Any]) -> str | None:
    """The table that a row is the header of, if it is one."""
    found = {heading(cell) for cell in cells if isinstance(cell, str) and cell}
    if {"from", "to"} <= found:
        table = "transitions"
    elif "state" in found and found & set(COLUMNS["states"][1:]):
        table = "states"
    elif found & {"value", "expression"}:
        table = next((t for t in COLUMNS if t != "states" and COLUMNS[t][0] in found), "")
    else:
        return None
    # A row with a number in it is a transition between states with names like headings.
    numeric = any(re.fullmatch(r"[0-9.,]+(e-?[0-9]+)?", str(clean(cell))) for cell in cells)
    return table if table and not numeric else None


def _chosen(sheets: dict[str, list[Row]], sheet: str | None, path: Path) -> list[list[Row]]:
    """The sheet of transitions, and those that have none."""
    models = [
        name
        for name, rows in sheets.items()
        if any(table_of(row.cells) == "transitions" for row in rows)
    ]
    if sheet is None and len(models) > 1:
        raise ModelError(
            f"{path} has transitions on the sheets {', '.join(map(repr, models))}; "
            "choose one with sheet="
        )
    if sheet is not None and sheet not in models:
        raise ModelError(f"{path} has no sheet {sheet!r} of transitions{suggest(sheet, models)}")
    return [rows for name, rows in sheets.items() if sheet in (None, name) or name not in models]


def _records(rows: list[Row], separator: str | None, problems: Problems) -> Iterator[_Record]:
    # Each row that is not empty or a comment, the table it heads, and whether a gap is above it.
    kept, gap = [], True
    for place, raw in rows:
        cells = [clean(cell) for cell in raw]
        full = [cell for cell in cells if cell != ""]
        heads = table_of(cells) if len(full) > 1 else None
        if full and (heads or not re.match(r"#+(\s|$)", str(full[0]))):
            kept.append((place, cells, full, heads, gap))
        gap = not full

    table, columns = None, None
    for k, (place, cells, full, heads, gap) in enumerate(kept):
        last = k + 1 == len(kept)
        is_title = len(full) == 1 and gap and (table != "states" if last else kept[k + 1][3])
        with problems.at(place):
            if heads:
                table, columns = heads, None
                columns = _columns(cells, heads)
            elif table is None:
                _check_title(full)
            elif columns and not is_title:
                yield _Record(table, place, _by_column(cells, columns, separator))


def _check_title(cells: list[Any]) -> None:
    """Rows above the first header are skipped, unless they look like a header gone wrong."""
    found = [heading(cell) or near_miss(str(cell), _HEADINGS) for cell in cells[:20]]
    if len(cells) > 1 and (sum(map(bool, found)) > 1 or found[0] in ("up", "down", "initial")):
        raise ModelError(f"{shorten(cells)} is not the header of a table; {_HEADERS}")


def _no_table(sheets: list[list[Row]], path: Path) -> ModelError:
    rows = [row for rows in sheets for row in rows if any(clean(c) != "" for c in row.cells)]
    if any(table_of(row.cells) == "transitions" for row in rows):
        return ModelError(f"{path} has a header but no transitions")
    place = rows[0].place if rows else path
    return ModelError(f"{place}: found no header, with commas, semicolons or tabs; {_HEADERS}")


def _columns(cells: list[Any], table: str) -> list[str]:
    """The column under each heading. One that is not ours keeps its heading."""
    own, found, columns = COLUMNS[table], [heading(cell) for cell in cells], []
    for cell in cells:
        name = heading(cell)
        if str(cell).casefold() in _EVERYDAY and (name not in own or found.count(name) > 1):
            columns.append(cell)
            continue
        if len(own) == 2 and name in ("value", "expression"):
            name = own[1]
        if name is None and (near := near_miss(str(cell), own)):
            raise ModelError(f"unknown column {shorten(cell)}; did you mean {near!r}?")
        if name and name not in own and (len(own) > 2 or name in ("state", "measure", "parameter")):
            home = next(other for other in COLUMNS if name in COLUMNS[other])
            raise ModelError(
                f"the column {cell!r} belongs in a table of {home}, with the heading "
                f"{COLUMNS[home][0]!r}; put that below the {table}, or on a sheet of its own"
            )
        column = name or str(cell)
        if column and column in columns:
            raise ModelError(f"two columns are headed {column!r}")
        columns.append(column)
    return columns


def _by_column(cells: list[Any], columns: list[str], separator: str | None) -> dict[str, Any]:
    record: dict[str, Any] = {}
    # Cells to the left of the first heading are row numbers, as pandas and R write them.
    first = next(k for k, column in enumerate(columns) if column)
    remaining, headings = iter(cells[first:]), iter(columns[first:])
    for cell in remaining:
        column = next(headings, "")
        # Weibull(2, 3), typed with no quotation marks, has been cut at its comma.
        if separator and column in _ARITHMETIC and _is_cut(cell):
            for part in remaining:
                cell += ", " + part
                if not _is_cut(cell) or len(cell) > 1000:
                    break
        if not column and cell != "":
            hint = '; put a cell with a comma in quotes, as in "0,5"' if separator == "," else ""
            raise ModelError(f"{shorten(cell)} is in a column with no heading{hint}")
        if not is_empty(column, cell):
            record[column] = cell
    return record


def _is_cut(cell: str) -> bool:
    return cell.count("(") > cell.count(")") and not cell.startswith("{")


def _settings(records: list[_Record]) -> dict[str, Any]:
    """The settings, by name. The version is checked here, before anything else is read."""
    settings = {}
    for table, place, cells in records:
        if table == "settings":
            settings[_setting(cells)] = cells.get("value")
            if _setting(cells) == "format version":
                check_version(cells.get("value"), place)
    return settings


def _check_blanks(draft: Draft) -> None:
    """A typed column 'up' that has only yes and blanks may mean no by the blanks."""
    marks = {attributes.get("up"): place for place, _, attributes in reversed(draft.states)}
    if marks.keys() == {True, None}:
        raise ModelError(f"{marks[None]}: 'up' is empty, and no state is down; write yes or no")


def _setting(cells: dict[str, Any]) -> str:
    return str(cells.get("setting", "")).casefold().replace("_", " ")


class _Reader:
    """Fills a draft, with a method for a row of each table."""

    def __init__(self, draft: Draft, numbers: Numbers, literal_names: bool) -> None:
        self.draft, self.numbers, self.literal_names = draft, numbers, literal_names
        self.starts: dict[Any, Any] = {}

    def transitions(self, place: str, cells: dict[str, Any]) -> None:
        source, target = self._name(cells, "from"), self._name(cells, "to")
        key = self._name(cells, "key") if "key" in cells else None
        self.draft.edges.append((place, source, target, key, self._attributes(cells)))

    def states(self, place: str, cells: dict[str, Any]) -> None:
        state, start = self._name(cells, "state"), cells.pop("initial", None)
        if start is not None:
            self.draft.places.setdefault("initial", place)
            try:
                share = int(yes_or_no(start))
            except ModelError:
                share = read_cell("prob", start, self.numbers)
            if share:
                self.starts[state] = share
        marks = {read_cell(c, cells.pop(c), self.numbers) == (c == "up") for c in _UP if c in cells}
        if len(marks) > 1:
            raise ModelError(f"state {state!r} is marked both up and down")
        attributes = {"up": marks.pop()} if marks else {}
        self.draft.states.append((place, state, attributes | self._attributes(cells)))

    def parameters(self, place: str, cells: dict[str, Any]) -> None:
        self._define("params", place, cells, *COLUMNS["parameters"])

    def measures(self, place: str, cells: dict[str, Any]) -> None:
        self._define("measures", place, cells, *COLUMNS["measures"])

    def settings(self, place: str, cells: dict[str, Any]) -> None:
        name, value = _setting(cells), cells.get("value", "")
        if name == "multigraph":
            self.draft.multigraph = yes_or_no(value)
        elif name == "extra":
            self.draft.graph |= read_cell("extra", value, self.numbers)
        elif name == "names" and str(value).casefold() not in ("literal", "text"):
            raise ModelError(f"'names' is {shorten(value)}; write 'literal' or 'text'")
        elif name not in _SETTINGS:
            raise ModelError(f"unknown setting {shorten(name)}{suggest(name, _SETTINGS)}")

    def finish(self) -> Draft:
        if self.starts:
            certain = list(self.starts.values()) == [1]
            self.draft.graph["initial"] = next(iter(self.starts)) if certain else self.starts
        return self.draft

    def _name(self, cells: dict[str, Any], column: str) -> Any:
        if column not in cells:
            raise ModelError(f"the row has nothing under {column!r}; delete it, or fill it in")
        text = read_cell(column, cells.pop(column), self.numbers)
        return parse_literal(text, hashable=True) if self.literal_names else text

    def _attributes(self, cells: dict[str, Any]) -> dict[str, Any]:
        values = {column: read_cell(column, cell, self.numbers) for column, cell in cells.items()}
        extra = values.pop("extra", {})
        return values | extra

    def _define(self, key: str, place: str, cells: dict[str, Any], kind: str, column: str) -> None:
        for needed in (kind, column):
            if needed not in cells:
                raise ModelError(f"the row {shorten(list(cells.values()))} has no {needed}")
        name, defined = str(cells[kind]), self.draft.graph.setdefault(key, {})
        if not isinstance(defined, dict) or name in defined:
            raise ModelError(f"{kind} {name!r} is given twice")
        defined[name] = read_cell(column, cells[column], self.numbers)
        self.draft.places[f"{kind} {name!r}"] = place
