"""Signs that visits have been put together into the wrong sites."""

import re

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatbin_jax.data.design.design import Design
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.messages import which_rows
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.moments import moment
from spatbin_jax.data.reading.seasons import first_year
from spatbin_jax.errors import DataWarning, Message, warn
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.inference.structure import SITE, TIME
from spatbin_jax.wording import measure

_NAMES_A_SEASON = re.compile(r"(.*[._ ])?(year|yr|season)", re.IGNORECASE)
_NAMES_A_SITE = re.compile(r"(site|plot|station|point|quadrat|transect)[._ ]?(id|name|code|no)?", re.IGNORECASE)
# In milliseconds. Visits that are nine months apart are seldom in one season.
_LONGEST_SEASON = 270 * 86_400_000
# Ten metres, about the error of a handheld GPS, in each unit of distance.
_GPS_ERROR = {"m": 10.0, "km": 0.01, "ft": 33.0}


def warn_of_doubtful_sites(design: Design, rows: Rows, frame: pd.DataFrame) -> None:
    """`frame` is the user's whole table, since the columns that the fit does not use are the evidence."""
    frame, sites = frame[rows.kept], rows.inputs[SITE]
    if design.time is None:
        _warn_of_seasons(frame, sites)
    if "sites" in design.memory:
        return
    _warn_of_merged_sites(design, rows, frame)
    if design.located:
        _warn_of_split_sites(design, rows)


def _widest_span(values: np.ndarray, sites: np.ndarray) -> float:
    """Within any one site."""
    by_site = pd.Series(values).groupby(sites)
    return float((by_site.max() - by_site.min()).max())


def _varies(column: pd.Series, sites: np.ndarray) -> bool:
    return bool(column.dropna().astype(str).groupby(sites[column.notna()]).nunique().max() > 1)


def _spans_seasons(name: str, column: pd.Series, sites: np.ndarray) -> bool:
    """Whether the column holds years, seasons or dates, and some site's visits are in more than one season."""
    if (known := column.dropna()).empty:
        return False
    example = label(known.iloc[0])
    if column.dtype.kind in "iuf":
        years = known.between(1950, 2050).all() and (known % 1 == 0).all()
        return bool(years or _NAMES_A_SEASON.fullmatch(name)) and _varies(column, sites)
    if moment(example, day_first=True) is None and moment(example, day_first=False) is None:
        return bool(first_year(example) or _NAMES_A_SEASON.fullmatch(name)) and _varies(column, sites)
    codes, labels = pd.factorize(known.astype(str))
    readings = [np.array([moment(text, day_first) for text in labels], float)[codes] for day_first in (True, False)]
    # Of the readings that make sense of the most dates, the one that gives the least cause for alarm.
    fewest = min(np.isnan(one).sum() for one in readings)
    spans = [_widest_span(one, sites[column.notna()]) for one in readings if np.isnan(one).sum() == fewest]
    return min(spans) >= _LONGEST_SEASON


def _warn_of_seasons(frame: pd.DataFrame, sites: np.ndarray) -> None:
    for name, column in frame.items():
        if _spans_seasons(label(name), column, sites):
            message = (
                "By column {!r}, the visits to one site span several years or seasons. They were pooled, as if the "
                "site were occupied or empty throughout, which overstates occupancy. Name a column of seasons as "
                "`time`, or give each site's season its own label in `site`."
            )
            warn(Message(message, label(name)), DataWarning)
            return


def _warn_of_merged_sites(design: Design, rows: Rows, frame: pd.DataFrame) -> None:
    sites, areas = rows.inputs[SITE], design.structure.areas
    places = sites // max(len(design.times), 1)
    merged = len(np.unique(sites)) < len(sites)
    if merged and areas is not None and len(np.unique(places)) == len(np.unique(rows.inputs[areas.codes])):
        message = (
            "Each {!r} was taken for one site, with all its rows as visits. If it holds several sites, that "
            "overstates occupancy. Name the column of sites as `site`, even if it is this one."
        )
        warn(Message(message, areas.name), DataWarning)
        return
    for name, column in frame.items():
        if _NAMES_A_SITE.fullmatch(label(name)) and _varies(column, sites):
            message = (
                "Each location was taken for one site, though some have several values of {!r}. If those are "
                "different sites, that overstates occupancy. Name the column of sites as `site`."
            )
            warn(Message(message, label(name)), DataWarning)
            return


def _warn_of_split_sites(design: Design, rows: Rows) -> None:
    first = np.unique(rows.inputs[SITE], return_index=True)[1]
    times = rows.inputs.get(TIME, np.zeros(len(rows.X)))[first]
    suspect, gap = np.zeros(len(rows.X), bool), 0.0
    for _, own in pd.Series(first).groupby(times):
        if len(own) < 5:
            continue
        places = positions(rows.coords[own], design.lonlat)
        distances = KDTree(places).query(places, k=5)[0]
        nearest = distances[:, 1]
        # The fourth neighbour is about twice as far as the first, and shows the spacing even if every site has moved.
        spacing = max(np.median(nearest), np.median(distances[:, 4]) / 2)
        # Of sites scattered at random, two are this close in one fit in a hundred.
        by_chance = spacing * np.sqrt(0.03 / len(first))
        close = nearest < max(by_chance, min(_GPS_ERROR.get(design.unit, 0), spacing / 10))
        suspect[own[close]] = True
        gap = max(gap, nearest[close].max(initial=0))
    if suspect.any():
        message = (
            "Each location was taken for one site, but those in {} are within {} of another, far closer than the "
            "rest. If a camera or a plot was moved, give all its visits one location. If they are different sites, "
            "name the column of sites as `site`."
        )
        warn(Message(message, which_rows(rows.index, suspect, rows.kept), measure(gap, design.unit)), DataWarning)
