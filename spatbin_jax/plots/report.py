"""A fit as one HTML page that needs no other file."""

import base64
import html
import io
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from spatbin_jax.errors import UNITS, InputError, Message, each_once, warn
from spatbin_jax.geometry.distances import evenly
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.plots.fit import fit_figure
from spatbin_jax.plots.graph_maps import can_be_mapped
from spatbin_jax.plots.prediction import coefficient_figure, map_figure
from spatbin_jax.plots.priors import shown_priors
from spatbin_jax.results.checks.checks import Checks
from spatbin_jax.results.display import Summary, printable
from spatbin_jax.results.maps.cells import NewSites
from spatbin_jax.results.maps.filling import at_times
from spatbin_jax.results.maps.grid import grid
from spatbin_jax.results.maps.prediction import predicted
from spatbin_jax.results.maps.varying import coefficient_surface, covariate_of
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.effects import effects_summary
from spatbin_jax.results.tables.occupancy import number_occupied
from spatbin_jax.results.tables.summary import summarise
from spatbin_jax.runtime.files import check_writable, replacing

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.4rem; border-bottom: 1px solid #ccc }
h3 { display: none }
section { overflow-x: auto }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 1.4rem 0.2rem 0; vertical-align: top; border-bottom: 1px solid #eee }
th { white-space: nowrap }
img { max-width: 100% }
.failed, .warning { color: #a63c00 }
.skipped, .guide, footer { color: #666 }
footer { margin-top: 2rem; font-size: 0.85rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_TIMES, _CELLS_BY_TIME = 6, 60
_OF_THE_GRID = "Predicted probability", "Probability by time"

# By heading: a sentence on how to read the section, and a function that makes its table or figure.
Sections = Mapping[str, tuple[str, Callable[[], Any]]]


def _coefficient_map(fit: FitRecord, term: str) -> Any:
    return coefficient_figure(coefficient_surface(fit, term, grid(fit), 0.95))


def _maps_by_time(fit: FitRecord) -> Any:
    times = [fit.design.times[one] for one in evenly(len(fit.design.times), _MOST_TIMES)]
    return map_figure(
        predicted(
            fit, NewSites(at_times(fit, grid(fit, _CELLS_BY_TIME if fit.design.located else None), times)), Wanted()
        )
    )


def _occupied_sites(fit: FitRecord) -> Summary:
    table = number_occupied(fit, level=0.95, draws=1000, seed=0)
    return Summary("Occupied sites", {}, {fit.design.time or "Sites": table}, ())


def _term_sections(fit: FitRecord) -> Sections:
    structure, sections = fit.design.structure, dict[str, tuple[str, Callable[[], Any]]]()
    if structure.detection is not None:
        guide = "Some of the sites where the species was never seen are occupied too."
        sections["Occupied sites"] = guide, partial(_occupied_sites, fit)
    if fit.design.survey_weights is not None:
        guide = "The model should follow the direct estimates, draw the noisiest towards the rest, and be more precise."
        sections["Beside the direct estimates"] = guide, partial(fit_figure, fit, "direct")
    if shown_priors(fit):
        guide = "Where the posterior is much like the prior, the data have said little of that parameter."
        sections["Priors"] = guide, partial(fit_figure, fit, "priors")
    if fit.design.variables and isinstance(fit.model, LatentModel):
        sections["Effects"] = "Averaged over the field and any groups.", partial(fit_figure, fit, "effects")
    if structure.smooths:
        guide = "Each curve is centred on zero. One effective degree of freedom (edf) is a straight line."
        sections["Smooths"] = guide, partial(fit_figure, fit, "smooths")
    if structure.every_grouping:
        guide = "How far each level lies from the average. Levels with few data are drawn towards zero."
        sections["Groups"] = guide, partial(fit_figure, fit, "groups")
    for one in structure.varying:
        guide = "Where the map is red the covariate raises the probability, and where it is blue it lowers it."
        sections[f"Coefficient of {covariate_of(one)} over space"] = guide, partial(_coefficient_map, fit, one.name)
    if structure.timed:
        count = len(fit.design.times)
        which = "each time" if count <= _MOST_TIMES else f"{_MOST_TIMES} of the {count:,} times"
        sections["Probability by time"] = f"At {which}, on one scale.", partial(_maps_by_time, fit)
    return sections


def _sections(fit: FitRecord, check: Callable[[], Checks]) -> Sections:
    every: Sections = {
        "Summary": ("", lambda: summarise(fit, check())),
        "Checks": ("", check),
        "Average marginal effects": (
            "The change in the probability of yes, averaged over the sites. These compare across models.",
            lambda: effects_summary(fit),
        ),
        "Predicted probability": (
            "Given the observed responses, with every covariate held still: the spatial pattern that they leave.",
            lambda: map_figure(predicted(fit, NewSites(), Wanted())),
        ),
        **_term_sections(fit),
        "Data and dependence": ("If the model suits, most of the points lie within the band.", lambda: fit_figure(fit)),
        "Residuals": (
            "If the model suits, they follow the line, and their map has no patches.",
            lambda: fit_figure(fit, "residuals"),
        ),
    }
    left_out = set() if fit.design.located else {"Data and dependence"}
    left_out |= set() if can_be_mapped(fit) else set(_OF_THE_GRID)
    return {heading: parts for heading, parts in every.items() if heading not in left_out}


def _image(figure: Any, heading: str) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close(figure)
    width = round(96 * figure.get_figwidth())  # at its own size, so that all figures have one size of type
    content = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{heading}" width="{width}" src="data:image/png;base64,{content}">'


def _warning(text: str) -> str:
    return f'<p class="warning">{html.escape(printable(text))}</p>'


def _section(heading: str, guide: str, make: Callable[[], Any], said: Mapping[str, str]) -> str:
    """Whoever reads the page does not see the terminal, so warnings and errors are written on the page too.

    `said` holds the warnings so far, by topic.
    """
    body, title = "", html.escape(printable(heading))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            made = make()
            body = _image(made, title) if hasattr(made, "savefig") else made._repr_html_()
        except InputError as error:
            warn(Message("The report has no section {!r}. {}", heading, error), UserWarning)
    for text, category in {Message("{}", one.message): one.category for one in caught}.items():
        with each_once(afresh=True):
            warn(text, category)
        if not any(topic.startswith(UNITS) and text == one for topic, one in said.items()):
            body += _warning(text)
    return f"<section><h2>{title}</h2>" + (f'<p class="guide">{guide}</p>' if guide else "") + f"{body}</section>"


def write_report(
    fit: FitRecord,
    check: Callable[[], Checks],
    path: str | os.PathLike[str],
    more: Sections | None = None,
    leading: Sections | None = None,
) -> None:
    """`check` gives the fit's checks. They are slow, so the caller may have them cached.

    The `leading` sections come before the fit's own, and the `more` after them.
    """
    title = html.escape(f"{fit.model.title}: {fit.design.formula}")
    check_writable(Path(path).expanduser())
    every = {**(leading or {}), **_sections(fit, check), **(more or {})}
    if "Map" in every:
        # The map that was asked for stands in for those of the fit's own grid.
        every = {heading: parts for heading, parts in every.items() if heading not in _OF_THE_GRID}
    with each_once() as said:
        earlier = list(said.values())
        sections = [_section(heading, *parts, said) for heading, parts in every.items()]
    # A covariate in other units spoils every map and total, so that is said before all else.
    first = dict.fromkeys([*(text for topic, text in said.items() if topic.startswith(UNITS)), *earlier])
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        *map(_warning, first),
        *sections,
        f"<footer>spatbin-jax {version('spatbin-jax')}</footer></body></html>\n",
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(lines), encoding="utf-8")
