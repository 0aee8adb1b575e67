"""Design-based estimates of prevalence, by linearisation, as R's survey package gives them."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import as_frame
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.responses import successes
from spatbin_jax.data.design.weights import read_weights
from spatbin_jax.data.messages import listing, plural, which_rows
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.design_based import by_design, logit_interval
from spatbin_jax.options import LEVEL


def direct_estimates(
    data: Any,
    response: str,
    *,
    by: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each area's weighted share of yes, from its own rows alone: `probability`, `std_error`, `lower` and `upper`.

    The interval is found on the logit's scale. It is missing where an area's responses are all the same, or come
    from one sampling unit.

    Args:
        data: a table with a row for each respondent.
        response: the column of yeses and noes.
        by: the column of areas. Left out, there is one estimate for all.
        weights: the column of sampling weights.
        strata: the column of strata.
        clusters: the column of primary sampling units. They are taken to be drawn with replacement within strata.
        level: the coverage of the intervals.
    """
    LEVEL.check("level", level)
    named = {"by": by, "strata": strata, "clusters": clusters}
    table = Columns(as_frame(data, labels=[name for name in named.values() if name is not None]))
    index = table.frame.index
    labels = {}
    for option, name in named.items():
        if name is not None:
            table.series(name, Message(f"`{option}`"))
        labels[option] = pd.Categorical(["all"] * len(index)) if name is None else table.levels(name)
    y = table.numbers(response, "the response", yes_no=True)
    sizes = np.ones(len(y)) if weights is None else read_weights(table, weights, "weights")
    kept = ~np.logical_or.reduce([pd.isna(one) for one in (y, sizes, *labels.values())])
    if not kept.any():
        raise InputError("Every row has a missing value. Fill the gaps, or do without that column.")
    if not kept.all():
        warn(
            f"Dropped {plural(int(np.sum(~kept)), 'row')} for missing values: {which_rows(index, ~kept)}.", DataWarning
        )
    area, stratum, cluster = (one[kept].remove_unused_categories() for one in labels.values())
    trials = np.ones(kept.sum())
    y = successes(y[kept], trials, response, None, index, kept)
    # Surveys often number their clusters afresh in each stratum.
    unit = np.arange(len(y)) if clusters is None else stratum.codes.astype(np.int64) * len(y) + cluster.codes
    if (alone := pd.Series(unit).groupby(stratum.codes).nunique().to_numpy() == 1).any():
        raise InputError(
            f"The stratum {listing(stratum.categories[alone])} has one sampling unit, which cannot show a variance. "
            "Merge it with a like stratum."
        )
    mean, error = by_design(y, trials, sizes[kept], area.codes, stratum.codes, unit)
    if (single := pd.Series(unit).groupby(area.codes).nunique().to_numpy() == 1).any():
        error = np.where(single, np.nan, error)
        message = "{} has one sampling unit, which cannot show a variance, so its error and interval are missing."
        warn(Message(message, listing(area.categories[single])), DataWarning)
    columns = {"probability": mean, "std_error": error, **logit_interval(mean, error, level)}
    return pd.DataFrame(columns | {"rows": np.bincount(area.codes)}, pd.Index(area.categories, name=by))
