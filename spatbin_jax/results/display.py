"""Tables and notes, as text and as HTML. Users' text stays text in both."""

import html
import itertools
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatbin_jax.wording import number

_WIDTH, _NARROWEST = 88, 9
_HEADINGS = {
    "lower": "2.5%",
    "upper": "97.5%",
    "p_value": "p",
    "r_hat": "R-hat",
    "ess": "eff. size",
    "brier": "Brier",
    "auc": "AUC",
    "calibration_intercept": "cal. shift",
    "calibration_slope": "cal. slope",
}
_FORMATS = {"r_hat": ".3f", "edf": ".2f"} | dict.fromkeys(("ess", "trials", "events", "levels", "max_edf"), ",.0f")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Control characters spelt out, so that a terminal does not obey them."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def wrapped(text: str, first: str) -> list[str]:
    """Lines that hang from `first`."""
    return textwrap.wrap(printable(text), _WIDTH, initial_indent=first, subsequent_indent=" " * len(first))


def _cell(column: str, value: Any) -> str:
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in _FORMATS:
        return format(value, _FORMATS[column])
    return printable(value) if isinstance(value, str) else number(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = []
    for name, row in table.iterrows():
        cells = [_cell(str(column), value) for column, value in row.items()]
        if table.columns[0] == "estimate" and row["std_error"] == 0 and row["lower"] == row["upper"]:
            cells[1:] = "fixed", *[""] * (len(cells) - 2)
        rows.append([printable(str(name)), *cells])
    return rows


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]

    def _blocks(self) -> list[list[list[str]]]:
        return [
            [[name, *(_HEADINGS.get(column, column.replace("_", " ")) for column in table)], *_cells(table)]
            for name, table in self.tables.items()
            if len(table)
        ]

    def __str__(self) -> str:
        indent = max(map(len, self.facts), default=0) + 2
        lines = [self.title, "=" * len(self.title)]
        for name, text in self.facts.items():
            lines += wrapped(text, name.ljust(indent))
        blocks = self._blocks()
        columns = itertools.zip_longest(*(row for block in blocks for row in block), fillvalue="")
        widths = [max(*map(len, column), _NARROWEST) for column in columns]
        for block in blocks:
            head, *body = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in block)
            lines += ["", head, "-" * len(head), *(line.rstrip() for line in body)]
        lines.append("")
        for note in self.notes:
            lines += wrapped(note, "- ")
        return "\n".join(lines).rstrip()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str, align: str = "right") -> str:
            rest = "".join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        tables = ["".join(line(list(fact), "td", "left") for fact in self.facts.items())]
        tables += [line(head, "th") + "".join(line(row, "td") for row in body) for head, *body in self._blocks()]
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        body = "".join(f"<table>{table}</table>" for table in tables)
        return f"<div><h3>{html.escape(self.title)}</h3>{body}<ul>{notes}</ul></div>"
