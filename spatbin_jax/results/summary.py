"""The summary of a fit, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatbin_jax.inference.bounds import Box
from spatbin_jax.models.base import Estimate

_WIDTH = 88
_HEADINGS = {
    "estimate": "estimate",
    "std_error": "std error",
    "lower": "2.5%",
    "upper": "97.5%",
    "p_value": "p",
    "r_hat": "R-hat",
    "ess": "eff. size",
}


def number(value: float) -> str:
    """Four significant digits, with no exponent at everyday sizes."""
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if value else "0"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = []
    for name, row in table.iterrows():
        cells = [number(row[column]) for column in ("estimate", "std_error", "lower", "upper")]
        if row["std_error"] == 0 and row["lower"] == row["upper"]:
            cells[1:] = "fixed", "", ""
        if "p_value" in row:
            cells.append("<0.0001" if row["p_value"] < 1e-4 else f"{row['p_value']:.4f}")
        if "r_hat" in row and cells[1] != "fixed":
            cells += f"{row['r_hat']:.3f}", f"{row['ess']:,.0f}"
        rows.append([str(name), *cells])
    return rows


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]

    def _blocks(self) -> list[list[list[str]]]:
        return [
            [[name, *(_HEADINGS[column] for column in table)], *_cells(table)]
            for name, table in self.tables.items()
            if len(table)
        ]

    def __str__(self) -> str:
        indent = max(map(len, self.facts)) + 2
        lines = [self.title, "=" * len(self.title)]
        for name, text in self.facts.items():
            lines += textwrap.wrap(text, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent)
        blocks = self._blocks()
        first = max((len(row[0]) for block in blocks for row in block), default=0)
        others = max((len(cell) for block in blocks for row in block for cell in row[1:]), default=0) + 2
        for block in blocks:
            head, *body = (row[0].ljust(first) + "".join(cell.rjust(others) for cell in row[1:]) for row in block)
            lines += ["", head, "-" * len(head), *(line.rstrip() for line in body)]
        lines.append("")
        for note in self.notes:
            lines += textwrap.wrap(note, _WIDTH, initial_indent="- ", subsequent_indent="  ")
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


def _cautions(estimate: Estimate) -> list[str]:
    space, uncertainty = estimate.space, estimate.uncertainty
    touching = Box(*space.bounds).touching(estimate.optimum.theta)
    notes = [f"NOT CONVERGED. {estimate.optimum.problem}"] if estimate.optimum.problem else []
    for index, one in enumerate(space.spatial, space.coefficients):
        if uncertainty.undetermined[index]:
            notes.append(f"The data do not determine {one.name}: its interval is all that was searched.")
        elif touching[index] and uncertainty.draws is None:
            notes.append(f"The estimate of {one.name} is at a limit of the search, so its interval is rough.")
    if np.any(uncertainty.centre != estimate.optimum.theta):
        notes.append("Intervals for the spatial parameters are shifted to correct for the estimates' bias.")
    return notes


def summarise(
    title: str,
    facts: dict[str, str],
    coefficients: pd.DataFrame,
    spatial: pd.DataFrame,
    estimate: Estimate,
    criterion: float,
) -> Summary:
    optimum, uncertainty = estimate.optimum, estimate.uncertainty
    unit = "steps" if uncertainty.draws is None else "draws a chain"
    state = "NOT converged" if optimum.problem else "converged"
    objective = f"{optimum.value:,.3f} ({estimate.kind})"
    errors = uncertainty.description
    if np.isfinite(uncertainty.df):
        errors += f"; t intervals on {uncertainty.df:,.0f} degrees of freedom"
    elif uncertainty.wobble is not None:
        errors += "; intervals and p-values also allow for the spatial parameters being estimated"
    facts = facts | {
        "Method": f"{estimate.method}, {state} after {optimum.steps} {unit}",
        "Objective": objective,
    }
    if np.isfinite(criterion):
        facts["Composite IC" if estimate.composite else "AIC"] = f"{criterion:,.2f}"
    facts["Std errors"] = errors
    if uncertainty.draws is not None:
        mixing, terms = {name: estimate.details[name] for name in ("r_hat", "ess")}, len(coefficients)
        coefficients = coefficients.drop(columns="p_value").assign(
            **{name: one[:terms] for name, one in mixing.items()}
        )
        spatial = spatial.assign(**{name: one[terms:] for name, one in mixing.items()})
    tables = {"Coefficients": coefficients, "Spatial": spatial}
    return Summary(title, facts, tables, (*_cautions(estimate), *estimate.notes))
