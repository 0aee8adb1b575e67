"""Write the simulated tables in this folder. They use NumPy alone, so that they share no fault with the package.

The tables are committed, because NumPy does not promise the same draws in later releases. After a change, run this
script and then references.R.
"""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
TRIALS = 12


def visits(rng, sites, each):
    """Sites on a square of side 10, each with several rows, and a covariate that changes from row to row."""
    x, y = np.repeat(rng.uniform(0, 10, (sites, 2)), each, axis=0).T
    return pd.DataFrame({"x": x, "y": y, "a": rng.standard_normal(len(x))}).round(3)


def fields(rng, table, variance, reach, count=1):
    """(rows, count) independent exponential fields."""
    sites, which = np.unique(table[["x", "y"]].to_numpy(), axis=0, return_inverse=True)
    covariance = variance * np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / reach)
    return (np.linalg.cholesky(covariance) @ rng.standard_normal((len(sites), count)))[which.ravel()]


def levels(rng, table, count):
    """Each row's level, in random order, with the levels about equally common."""
    return rng.permutation(len(table)) % count


def labels(prefix, codes):
    return [f"{prefix}{code}" for code in codes]


def with_responses(rng, table, predictor):
    return table.assign(n=TRIALS, z=rng.binomial(TRIALS, 1 / (1 + np.exp(-predictor))))


def with_field_and_responses(rng, table, effects):
    return with_responses(rng, table, -0.4 + 0.5 * table.a + fields(rng, table, 1.0, 2.0)[:, 0] + effects)


def crossed(rng):
    table = visits(rng, 40, 5)
    observer, vessel = levels(rng, table, 20), levels(rng, table, 12)
    effects = rng.normal(0, 0.8, 20)[observer] + rng.normal(0, 0.7, 12)[vessel]
    table = table.assign(observer=labels("o", observer), vessel=labels("v", vessel))
    return with_field_and_responses(rng, table, effects)


def nested(rng):
    """Every team numbers its members from zero, so a fit that crossed the two factors would be a different one."""
    table = visits(rng, 40, 5)
    person = levels(rng, table, 48)
    team, member = np.divmod(person, 4)
    effects = rng.normal(0, 0.9, 12)[team] + rng.normal(0, 0.7, 48)[person]
    return with_field_and_responses(rng, table.assign(team=labels("t", team), member=labels("m", member)), effects)


def slopes(rng):
    table = visits(rng, 40, 5)
    observer = levels(rng, table, 20)
    root = np.linalg.cholesky([[0.8, 0.3], [0.3, 0.5]])
    intercept, slope = (root @ rng.standard_normal((2, 20)))[:, observer]
    return with_field_and_responses(rng, table.assign(observer=labels("o", observer)), intercept + slope * table.a)


def over_years(rng, years, rho):
    """The same 32 sites in each year, with fields whose correlation is rho to the power of the years between them."""
    table, which = visits(rng, 32, len(years)), np.tile(np.arange(len(years)), 32)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(years, years)))
    by_year = fields(rng, table, 0.9, 3.0, len(years)) @ root.T
    return with_field_and_responses(rng, table.assign(year=np.take(years, which)), by_year[table.index, which])


def yearly(rng):
    return over_years(rng, [2011, 2012, 2013, 2014, 2015], 0.0)


def ar1(rng):
    return over_years(rng, [2005, 2006, 2008, 2009, 2012, 2017], 0.6)


def smooth(rng):
    """No field, since mgcv's side has none."""
    table = visits(rng, 40, 5)
    depth = rng.uniform(0, 100, len(table)).round(2)
    return with_responses(rng, table.assign(depth=depth), -0.4 + 0.5 * table.a + np.sin(depth / 16) + depth / 100)


def cyclic(rng):
    """The days reach both ends of the year, since a cyclic smooth joins up at the least and the greatest value."""
    table = visits(rng, 40, 5)
    day = rng.permutation(np.linspace(0, 365, len(table))).round(2)
    angle = 2 * np.pi * day / 365
    return with_responses(rng, table.assign(day=day), -0.4 + 0.5 * table.a + np.sin(angle) + 0.4 * np.cos(2 * angle))


def by_factor(rng):
    table = visits(rng, 40, 5)
    depth, clay = rng.uniform(0, 100, len(table)).round(2), levels(rng, table, 2) == 0
    curve = np.where(clay, np.sin(depth / 16), 1 - 2 * (depth / 50 - 1) ** 2)
    table = table.assign(depth=depth, soil=np.where(clay, "clay", "sand"))
    return with_responses(rng, table, -0.4 + 0.5 * table.a + curve)


if __name__ == "__main__":
    for seed, design in enumerate([crossed, nested, slopes, yearly, ar1, smooth, cyclic, by_factor]):
        design(np.random.default_rng(seed)).to_csv(HERE / f"{design.__name__}.csv", index=False)
