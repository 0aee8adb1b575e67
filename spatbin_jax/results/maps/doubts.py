"""What is doubtful in new cells, counted over all their pieces so that each thing is said once."""

import contextlib
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from spatbin_jax.data import Rows
from spatbin_jax.data.geo.reference_systems import extent_in_words
from spatbin_jax.errors import UNITS, DataWarning, Message, each_once, warn
from spatbin_jax.geometry.distances import diameter
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.results.maps.filling import fixed_by_time
from spatbin_jax.results.record import FitRecord
from spatbin_jax.wording import measure

# New sites nearly always pass a survey's extremes a little. They are reported past this share of its range.
_MARGIN = 0.5
# Other units are likely if this share of the cells lies outside the range, and their size differs by this factor.
_NEARLY_ALL, _OTHER_SIZE = 0.9, 2.5
# Or if this many different values are this many times smaller, as shares are among percentages that start at zero.
_MANY_VALUES, _MUCH_SMALLER = 10, 30


@dataclass
class _Covariate:
    """A number's fitted values, beside running totals of its new ones."""

    fitted: np.ndarray
    least: float = np.inf
    most: float = -np.inf
    squares: float = 0.0
    outside: int = 0
    well_outside: int = 0
    varied: bool = False

    def add(self, values: np.ndarray) -> np.ndarray:
        """Gives how far each lies outside the fitted range, as a share of that."""
        beyond = np.abs(values - values.clip(self.fitted.min(), self.fitted.max())) / (np.ptp(self.fitted) or 1.0)
        self.least, self.most = min(self.least, values.min()), max(self.most, values.max())
        self.squares += float(values @ values)
        self.outside += int(np.sum(beyond > 0))
        self.well_outside += int(np.sum(beyond > _MARGIN))
        self.varied = self.varied or len(np.unique(values)) >= _MANY_VALUES
        return beyond

    def in_other_units(self, cells: int) -> bool:
        ratio = np.sqrt(self.squares / cells / max(np.mean(self.fitted**2), 1e-300))
        if self.least == self.most:
            # One value that was chosen for every cell is more often a question than a slip.
            return self.well_outside > 0 and ratio > 0 and abs(np.log10(ratio)) > 1
        other_size = not 1 / _OTHER_SIZE < ratio < _OTHER_SIZE
        apart = max(self.outside * other_size, self.well_outside) >= _NEARLY_ALL * cells
        return apart or (self.varied and ratio < 1 / _MUCH_SMALLER)

    @property
    def ranges(self) -> str:
        def span(least: float, most: float) -> str:
            return measure(least) if least == most else f"{measure(least)} to {measure(most)}"

        return f"{span(self.least, self.most)} here, and {span(self.fitted.min(), self.fitted.max())} in the fit"


def distances_beyond(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """How far each new site lies outside the data's box."""
    return np.linalg.norm(new - np.clip(new, known.min(axis=0), known.max(axis=0)), axis=1)


class Doubts:
    """A `marginal` prediction makes no use of where the cells are. The user has `chosen` some covariates' values."""

    def __init__(self, fit: FitRecord, marginal: bool, chosen: Collection[str] = ()) -> None:
        self.fit, self.marginal, self.chosen, self.by_time = fit, marginal, chosen, fixed_by_time(fit)
        # A forecast is outside the fitted times on purpose, and distance from the data is reported apart.
        apart = {fit.design.time, *self.by_time, *(fit.design.coords or ())}
        numbers = {name: fit.source.covariates[name] for name in fit.design.variables if name not in apart}
        self.covariates = {name: _Covariate(one.to_numpy()) for name, one in numbers.items() if one.dtype.kind == "f"}
        self.cells = self.outside = self.well_outside = self.far = 0
        self.furthest, self.corners = 0.0, np.zeros((0, 2))
        self.stale: set[str] = set()
        self.collected: dict[str, tuple[Message, type[Warning]]] = {}

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Hold back the warnings from one piece. Each later piece would say the same with other counts."""
        with warnings.catch_warnings(record=True, action="always") as caught, each_once(afresh=True):
            yield
        earlier = set(self.collected)
        for one in caught:
            text = str(one.message)
            gist = "".join(re.findall(r"'[^']*'", text)[:1]) + re.sub(r"[-\d,. ]+", "", text)[:40]
            if gist not in earlier:
                self.collected[gist if gist not in self.collected else text] = Message("{}", one.message), one.category

    def count(self, rows: Rows, sites: Sites) -> None:
        beyond = np.zeros(len(sites))
        for name, covariate in self.covariates.items():
            beyond = np.maximum(beyond, covariate.add(np.asarray(rows.covariates[name], float)))
        self.cells += len(sites)
        self.outside += int(np.sum(beyond > 0))
        self.well_outside += int(np.sum(beyond > _MARGIN))
        known = self.fit.arrangement.sites.coords
        distances = distances_beyond(known, sites.coords)
        self.far += int(np.sum(distances > diameter(known)))
        self.furthest = max(self.furthest, distances.max())
        self.corners = np.vstack([self.corners, rows.coords.min(axis=0), rows.coords.max(axis=0)])
        for name, rule in self.by_time.items():
            wanted, known_times = rule.at(rows.inputs[TIME])
            if name in self.fit.design.variables and rule.values.dtype.kind == "f":
                gaps = np.abs(np.asarray(rows.covariates[name], float) - wanted)
                self.stale |= {name} if np.any(gaps[known_times] > 1e-3 * np.ptp(rule.values)) else set()

    def report(self, of_one_piece: str = "") -> None:
        """`of_one_piece` is added to the warnings that name rows, if the cells came in pieces."""
        curves = [key for key, (text, _) in self.collected.items() if "is extrapolated" in text]
        # A spline is unsafe as soon as it is outside its range. One warning then stands for every spline's own.
        strict = bool(curves) and self.outside > 0
        self._warn_of_ranges(strict)
        if self.far and self.fit.design.located and not self.marginal:
            self._warn_of_distance()
        for name in sorted(self.stale - set(self.chosen)):
            message = (
                "In the fit, {!r} was decided by the time, and at the new sites it does not match theirs. "
                "It was used as given. Leave its column out, and it will follow the time."
            )
            warn(Message(message, name), DataWarning)
        for key, (text, category) in self.collected.items():
            if not (strict and key in curves):
                added = f" {of_one_piece}" if of_one_piece and "labelled" in text else ""
                warn(Message("{}{}", text, added), category, topic=key)

    def _warn_of_ranges(self, strict: bool) -> None:
        others = dict(self.covariates)
        codes = " ".join(text for text, _ in self.collected.values() if "stands for no data" in text)
        for name, covariate in self.covariates.items():
            if covariate.least == covariate.most and repr(name) in codes:
                # Its one value has been reported as a likely code for no data, which explains more.
                del others[name]
            elif self.cells and covariate.in_other_units(self.cells):
                del others[name]
                message = (
                    "{!r} is probably in other units at the new sites: it is {}. If so, every prediction is wrong. "
                    "Convert it to the fit's units."
                )
                warn(Message(message, name, covariate.ranges), DataWarning, topic=f"{UNITS} {name}")
        counts = {name: one.outside if strict else one.well_outside for name, one in others.items()}
        if each := [f"{name!r} is {others[name].ranges}" for name, count in counts.items() if count]:
            cells = min(self.outside if strict else self.well_outside, sum(counts.values()))
            message = (
                "{:,} of {:,} cells have a covariate outside the range that was fitted{}, so the prediction there is "
                "extrapolated: {}."
            )
            by = "" if strict else ", by over half its width"
            warn(Message(message, cells, self.cells, by, "; ".join(each)), DataWarning, topic="ranges")

    def _warn_of_distance(self) -> None:
        known, system, data = self.fit.arrangement.sites, self.fit.design.system, self.fit.source.coords
        message = (
            "{:,} of {:,} new sites lie far outside the data, up to {} away, where the responses say nothing. They "
            "have {}. The data have {}. Check that the coordinates have the fit's units, order and reference system."
        )
        extents = [extent_in_words(one[:, 0], one[:, 1], system) for one in (self.corners, data)]
        text = Message(message, self.far, self.cells, measure(self.furthest, known.unit), *extents)
        warn(text, DataWarning, topic="distance")
