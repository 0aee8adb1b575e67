"""Dealing the sites into folds, and checking that each can be left out."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.estimability import check_estimable
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.errors import InputError, Mention, Message
from spatbin_jax.geometry.distances import clusters, distinct_places
from spatbin_jax.inference.structure import SITE, TIME
from spatbin_jax.latent.observations.entries import site_numbers
from spatbin_jax.options import check_choice, integer_from
from spatbin_jax.results.record import FitRecord, require_places
from spatbin_jax.results.tables.times import time_label

_SPLITS = ("blocks", "random", "time", "forecast")
OTHER_FOLDS = Message("Or change the folds: more of them, more `blocks`, or split='random'.")


class FoldPlan(NamedTuple):
    folds: Any  # how many, or each row's label
    split: str
    blocks: int | None
    seed: int

    @classmethod
    def of(cls, folds: Any, split: str, blocks: int | None, seed: int, data: pd.DataFrame | None) -> "FoldPlan":
        check_choice("split", split, _SPLITS)
        integer_from(0).check("seed", seed)
        if isinstance(folds, numbers.Number):
            integer_from(2).check("folds", folds)
        elif isinstance(folds, str):
            if data is None or (folds in _SPLITS and folds not in data):
                raise InputError(
                    Message("As text, `folds` names a column of the data, so give those. For a scheme, use `split`.")
                )
            folds = Columns(data).series(folds, Message("`folds`"))
        elif not isinstance(folds, pd.Series):
            folds = np.asarray(folds)
        plan = cls(folds, split, blocks, seed)
        if sum([plan.given, split != "blocks", blocks is not None]) > 1:
            named = Mention("split", "random" if split == "blocks" else split)
            raise InputError(Message("Choose one way to make folds: give them, or {}, or a number of `blocks`.", named))
        if blocks is not None:
            integer_from(folds).check("blocks", blocks)
        return plan

    @property
    def given(self) -> bool:
        """Whether the user gave each row's fold, and not just their number."""
        return not isinstance(self.folds, numbers.Number)

    def fitted(self, labels: np.ndarray, fold: Any) -> np.ndarray:
        """Which rows a fold is predicted from."""
        return labels < fold if self.split == "forecast" else labels != fold

    def scored(self, labels: np.ndarray) -> list[Any]:
        """The folds that are predicted. The first times of a forecast are in fold 0, and are only fitted."""
        return [fold for fold in pd.unique(labels) if self.split != "forecast" or fold > 0]

    def assign(self, fit: FitRecord) -> tuple[np.ndarray, str]:
        """Each used row's fold, and the scheme in words."""
        if self.given:
            labels = _given_labels(self.folds, fit)
            _check_whole_sites(fit, labels)
            return labels, f"{len(pd.unique(labels))}, as given"
        if self.split in ("time", "forecast"):
            if fit.design.time is None:
                message = f"split={self.split!r} needs a fit with `time`. Give that, or give the column as `folds`."
                raise InputError(Message(message))
            return (_by_time if self.split == "time" else _forecasts)(fit, self.folds)
        sites, rng = fit.arrangement.sites, np.random.default_rng(self.seed)
        places, which = places_of(fit)
        if len(places) < self.folds:
            raise InputError(
                Message("{} folds need as many locations, and there are {}. Lower `folds`.", self.folds, len(places))
            )
        placed = fit.design.located or fit.design.areas is not None
        if self.blocks is not None and not placed:
            require_places(fit, "blocks of sites")
        if self.split == "random" or not placed:
            labels = (rng.permutation(len(places)) % self.folds)[which]
            words = "random locations" if placed else "random sites"
        else:
            count = min(self.blocks or 5 * self.folds, len(places))
            block = clusters(places, count)[which]
            labels, words = _dealt(np.bincount(block, sites.y), self.folds, rng)[block], f"{count:,} spatial blocks"
        return fit.arrangement.in_row_order(labels + 1), f"{self.folds}, of {words}"


def places_of(fit: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_places`. With no coordinates, each site is a place of its own."""
    sites = fit.arrangement.sites
    if fit.design.located or fit.design.areas is not None:
        return distinct_places(sites.coords)
    numbers = sites.inputs.get(SITE, np.arange(len(sites)))
    return distinct_places(np.column_stack([numbers, np.zeros(len(sites))]))


def _check_whole_sites(fit: FitRecord, labels: np.ndarray) -> None:
    if fit.design.detection is not None:
        first, site = site_numbers(fit.arrangement.sites)
        ordered = labels[fit.arrangement.order]
        if (split := fit.arrangement.in_row_order(ordered != ordered[first][site])).any():
            message = "`folds` parts the visits to one site, in {}. They share its true state, so give them one fold."
            raise InputError(Message(message, _rows(fit, split)))


def _by_time(fit: FitRecord, most: int) -> tuple[np.ndarray, str]:
    """Runs of successive times, since near times are alike as near sites are. With few times, each is a fold."""
    times, which = np.unique(fit.arrangement.sites.inputs[TIME], return_inverse=True)
    folds = min(most, len(times))
    words = "one time each" if folds == len(times) else "successive times"
    return fit.arrangement.in_row_order(which * folds // len(times) + 1), f"{folds}, of {words}"


def _forecasts(fit: FitRecord, most: int) -> tuple[np.ndarray, str]:
    """The later half of the times at most, in runs. Each run is to be predicted from all that came before it."""
    times, which = np.unique(fit.arrangement.sites.inputs[TIME], return_inverse=True)
    if len(times) < 3:
        raise InputError(Message("split='forecast' needs three times: two to fit, and one to predict. Use 'blocks'."))
    first = max(2, len(times) // 2)
    folds = min(most, len(times) - first)
    labels = np.where(which < first, 0, (which - first) * folds // (len(times) - first) + 1)
    return fit.arrangement.in_row_order(labels), f"{folds}, each from earlier times"


def fold_name(fit: FitRecord, labels: np.ndarray, fold: Any) -> str:
    """With its times, if it has only some of them."""
    if fit.design.time is not None:
        times = fit.source.covariates[fit.design.time][labels == fold]
        own = fit.arrangement.in_row_order(fit.arrangement.sites.inputs[TIME])[labels == fold]
        if len(np.unique(own)) < len(fit.design.times):
            ends = dict.fromkeys(time_label(times.iloc[end(own)]) for end in (np.argmin, np.argmax))
            return f"{listing([fold])} ({fit.design.time} {' to '.join(ends)})"
    return listing([fold])


def _dealt(events: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each block's fold. Blocks are dealt like cards, those with most yeses first, so every fold gets its share."""
    rounds = np.concatenate([rng.permutation(folds) for _ in range(0, len(events), folds)])
    labels = np.empty(len(events), int)
    labels[np.lexsort((rng.random(len(events)), -events))] = rounds[: len(events)]
    return labels


def _given_labels(folds: Any, fit: FitRecord) -> np.ndarray:
    """A series goes by its index, if that has the fit's rows; anything else by position."""
    aligned = isinstance(folds, pd.Series) and folds.index.is_unique and fit.index.is_unique
    labels = np.asarray(folds.reindex(fit.index) if aligned and fit.index.isin(folds.index).all() else folds)
    kept = fit.source.kept
    if labels.shape not in (kept.shape, (fit.nobs,)):
        raise InputError(
            Message("`folds` needs one label for each of the {:,} rows, but has shape {}.", len(kept), labels.shape)
        )
    labels = labels[kept] if labels.shape == kept.shape else labels
    if (gaps := pd.isna(labels)).any():
        raise InputError(Message("`folds` is missing in {}. Give each row a fold.", _rows(fit, gaps)))
    if len(pd.unique(labels)) < 2:
        raise InputError(Message("`folds` puts every row in one fold. Give at least two."))
    return labels


def _rows(fit: FitRecord, chosen: np.ndarray) -> str:
    kept = fit.source.kept
    if fit.index.equals(pd.Index(np.flatnonzero(kept))):
        return which_rows(pd.RangeIndex(len(kept)), chosen, kept)
    return which_rows(fit.index, chosen)


def check_folds(fit: FitRecord, plan: FoldPlan, labels: np.ndarray) -> None:
    """Refuse, before any refit, if leaving out some fold would leave a coefficient with no estimate.

    A fold may take whole levels of a group with it. They are then predicted as new levels are.
    """
    X, _, factors = fit.design.matrix(fit.source.covariates)
    free = fit.design.unpenalised
    times = None if fit.design.time is None else fit.arrangement.in_row_order(fit.arrangement.sites.inputs[TIME])
    y, trials = (fit.arrangement.in_row_order(one) for one in (fit.arrangement.sites.y, fit.arrangement.sites.trials))
    for number in plan.scored(labels):
        rest, fold = plan.fitted(labels, number), fold_name(fit, labels, number)
        if times is not None and np.ptp(times[rest]) == 0:
            raise InputError(
                Message(
                    "Without fold {} only one time is left, and a fit with `time` needs two. Give folds that each "
                    "leave two times, or use split='blocks'.",
                    fold,
                )
            )
        for name, factor in factors.items():
            if (unseen := ~np.isin(factor.codes, factor.codes[rest])).any():
                raise InputError(
                    Message(
                        "{!r} is {} only in fold {}, in {}, so a fit to the other folds cannot predict there. Merge "
                        "such levels; or with the probit or the logit, make the factor a group, as in (1 | g). {}",
                        name,
                        listing(factor[unseen].unique()),
                        fold,
                        _rows(fit, unseen),
                        OTHER_FOLDS,
                    )
                )
        parts = {name: factor[rest] for name, factor in factors.items()}
        try:
            check_estimable(X[rest, :free], y[rest], trials[rest], fit.design.response, fit.design.terms[:free], parts)
        except InputError as error:
            raise InputError(Message("Without fold {} there is no fit. {} {}", fold, error, OTHER_FOLDS)) from None
