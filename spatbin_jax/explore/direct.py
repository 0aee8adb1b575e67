"""Design-based estimates of prevalence, by linearisation, as R's survey package gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import as_frame
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.responses import successes
from spatbin_jax.data.design.weights import read_weights
from spatbin_jax.data.messages import listing, plural, which_rows
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.design_based import by_design, interval
from spatbin_jax.options import LEVEL


def direct_estimates(
    data: Any,
    response: str,
    *,
    by: str | Sequence[str] | None = None,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each area's weighted share of yes, from its own rows alone: `probability`, `std_error`, `lower` and `upper`.

    The interval is found on the logit's scale, by Student's t with `df` degrees of freedom. Where all or none are yes,
    it is Korn and Graubard's. It is missing where an area's responses come from one sampling unit.

    Args:
        data: a table with a row for each person who was sampled, whether or not they answered.
        response: the column of yeses and noes.
        by: the column of areas, or a list of columns. Left out, there is one estimate for all.
        weights: the column of sampling weights. A row with a weight of zero is in no estimate.
        strata: the column of strata.
        clusters: the column of primary sampling units. They are taken to be drawn with replacement within strata.
        level: the coverage of the intervals.
    """
    LEVEL.check("level", level)
    names: list[Any] = list(dict.fromkeys(np.array(by, dtype=object).flat)) or [None]
    for option, name in {"response": response, "weights": weights, "strata": strata, "clusters": clusters}.items():
        if pd.api.types.is_list_like(name):
            raise InputError(Message(f"`{option}` takes the name of one column, not several values."))
    table = Columns(as_frame(data, labels=[name for name in (*names, strata, clusters) if name is not None]))
    index = table.frame.index
    domains = [_labels(table, name, "by") for name in names]
    stratum, cluster = _labels(table, strata, "strata"), _labels(table, clusters, "clusters")
    y = table.numbers(response, "the response", yes_no=True)
    sizes = np.ones(len(y)) if weights is None else read_weights(table, weights, "weights")

    missing = np.logical_or.reduce([pd.isna(one) for one in (y, sizes, stratum, cluster, *domains)])
    used = ~missing & (sizes > 0)
    if not used.any():
        raise InputError("Every row has a missing value or a weight of zero. Fill the gaps, or do without that column.")
    if (dropped := missing & (sizes != 0)).any():
        warn(
            f"Dropped {plural(int(dropped.sum()), 'row')} for missing values: {which_rows(index, dropped)}.",
            DataWarning,
        )
    answers = np.zeros(len(y))
    answers[used] = successes(y[used], np.ones(used.sum()), response, None, index, used)
    area, labels = _areas(domains, names, used)

    # The rows that give no answer were sampled too, so they stay in the design, with no weight.
    sampled = pd.notna(stratum) & pd.notna(cluster)
    stratum, cluster = stratum[sampled].remove_unused_categories(), cluster[sampled]
    # Surveys often number their clusters afresh in each stratum.
    unit = np.arange(len(stratum)) if clusters is None else stratum.codes.astype(np.int64) * len(y) + cluster.codes
    if strata is not None and (alone := pd.Series(unit).groupby(stratum.codes).nunique().to_numpy() == 1).any():
        message = (
            "The stratum {} has one sampling unit, so its variance is taken about the mean of all strata, which tends "
            "to overstate it. To avoid that, merge it with a like stratum."
        )
        warn(Message(message, listing(stratum.categories[alone])), DataWarning)
    shares = by_design(
        y=answers[sampled],
        trials=np.ones(len(unit)),
        weights=np.where(used, sizes, 0)[sampled],
        area=area[sampled],
        stratum=stratum.codes,
        unit=unit,
    )
    if (single := np.isnan(shares.error)).any():
        message = "{} has one sampling unit, which cannot show a variance, so its error and interval are missing."
        warn(Message(message, listing(labels[single])), DataWarning)
    columns = {"probability": shares.mean, "std_error": shares.error, **interval(shares, level)}
    estimates = pd.DataFrame(columns | {"rows": shares.size.astype(int), "df": shares.df}, labels)
    estimates.attrs["level"] = level
    return estimates


def _labels(table: Columns, name: str | None, option: str) -> pd.Categorical:
    if name is None:
        return pd.Categorical(["all"] * len(table.frame))
    table.series(name, Message(f"`{option}`"))
    return table.levels(name)


def _areas(domains: list[pd.Categorical], names: list[Any], used: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Each row's area, and the labels of the areas that have any answer. A row that is not used is put in the first."""
    every = pd.MultiIndex.from_arrays(domains, names=names)
    labels = every[used].unique().sort_values()
    named = every.dropna().unique()
    unanswered = named[~named.isin(labels)]
    area = labels.get_indexer(every).clip(0)
    if len(names) == 1:
        labels, unanswered = (pd.Index(one.get_level_values(0), dtype=object) for one in (labels, unanswered))
    if len(unanswered):
        warn(Message("{} has no answer with a weight above zero, so it is left out.", listing(unanswered)), DataWarning)
    return area, labels
