"""What groups, smooths and times cost, how near blocks come to the dense fit, and two peers' times.

roving    a smooth and 400 observers who rove the whole region, against the plain fit `z ~ a + w` of the same table
years     villages over ten years, with a field for each year: time, peak memory and estimates at each size
dense     the distance of blocks from the dense fit, in its standard errors; both by Laplace, with ten trials a site
gpboost   villages and observers beside a Vecchia field, with the speed settings of GPBoost's manual
glmmtmb   the same terms, beside glmmTMB's dense exponential field

Except in `dense`, a time is that of a whole process that reads a CSV file and fits it, and we keep our defaults. Our
first run has an empty cache of compiled code, and later runs reuse it. A peer is stopped after `--cap` seconds, and its
ratio is then a lower limit. The peers need `pip install gpboost`, and R with glmmTMB.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from common import peer_ratios, replicating, show, show_row, timed
from designs import KINDS, Survey, fitted, revisited, scattered
from fields import LINKS
from processes import CHECKOUT, HERE, Row, environment, show_blas

PARTS = ("roving", "years", "dense", "gpboost", "glmmtmb")
ROWS_A_VILLAGE, TRIALS = 40, 10


@contextmanager
def job_of(survey: Survey, link: str) -> Iterator[Row]:
    """Draw the responses, and keep the table on disk for as long as it is needed."""
    with tempfile.TemporaryDirectory() as folder:
        survey.respond(link).train.to_csv(table := Path(folder, "table.csv"), index=False)
        model = {"formula": survey.formula, "link": link, "temporal": survey.temporal, "groups": list(survey.levels)}
        yield {"table": str(table), "checkout": str(CHECKOUT)} | model


def run(job: Row, side: str, cache: str = "", cap: float | None = None) -> Row:
    """One fresh process."""
    if side == "glmmTMB":
        command = ["Rscript", str(HERE / "one_design.R"), job["table"], job["formula"], job["link"]]
    else:
        command = [sys.executable, str(HERE / "one_design.py"), json.dumps(job | {"side": side})]
    env = environment() | {"SPATBIN_CACHE": cache, "PYTHONPATH": str(CHECKOUT)}
    try:
        seconds, done = timed(lambda: subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, timeout=cap))
    except subprocess.TimeoutExpired:
        return {"stopped": cap}
    if done.returncode:  # Its message is on the terminal, and the other rows are still worth having.
        return {"failed": done.returncode}
    return {"process": seconds} | json.loads(done.stdout.splitlines()[-1])


def ours(title: str, job: Row, later: int) -> dict[str, float]:
    """Show the first run and the median of `later` more. Returns the seconds of those that finished."""
    rows = {}
    with tempfile.TemporaryDirectory() as cache:
        rows["first"] = run(job, "ours", cache)
        show_row(f"{title}, first", rows["first"])
        if later and "process" in rows["first"]:
            runs = [run(job, "ours", cache) for _ in range(later)]
            failed = [one for one in runs if "process" not in one]
            rows["later"] = failed[0] if failed else sorted(runs, key=lambda one: one["process"])[later // 2]
            show_row(f"{title}, later", rows["later"])
    return {name: row["process"] for name, row in rows.items() if "process" in row}


def ratios(seconds: dict[str, float], base: dict[str, float]) -> Row:
    return {name: seconds[name] / base[name] for name in seconds if name in base}


def show_truth(title: str, survey: Survey, link: str) -> None:
    show_row(f"{title}, truth" + ("" if link == "logit" else " on the logit's scale"), survey.truth)


def roving(options: argparse.Namespace) -> None:
    survey = scattered(("smooth", "observers"), options.sites, options.range, seed=options.seed)
    title = f"{options.sites:,} sites, {survey.table.observer.nunique()} observers"
    show_truth(title, survey, options.link)
    with job_of(survey, options.link) as job:
        plain = ours(f"{title}, plain", job | {"formula": "z ~ a + w"}, options.later)
        full = ours(f"{title}, smooth and observers", job, options.later)
    show_row(f"{title}, time over the plain fit's", ratios(full, plain))


def years(options: argparse.Namespace) -> None:
    smallest: dict[str, float] = {}
    for number, rows in enumerate(sizes := sorted(options.rows)):
        villages = rows // ROWS_A_VILLAGE
        survey = revisited(rows, villages, options.rho, options.households, options.seed)
        title = f"{rows:,} rows, {villages:,} villages, ten years"
        show_truth(title, survey, options.link)
        with job_of(survey, options.link) as job:
            seconds = ours(title, job, options.later_large if number else options.later)
        if not number:
            smallest = seconds
            continue
        found = ratios(seconds, smallest)
        # Compiling flatters the ratio of first runs. This one counts it against the larger fit alone.
        if "first" in seconds and "later" in smallest:
            found["first_over_later"] = seconds["first"] / smallest["later"]
        show_row(f"{title}, time over that of {sizes[0]:,} rows", found)


def against_dense(case: tuple[str, int, int]) -> pd.DataFrame | str:
    design, sites, seed = case
    survey = scattered(design.split("+"), sites, 3 / sites**0.5, seed=seed).respond("logit", TRIALS)
    arguments = survey.formula, survey.train.assign(n=TRIALS), "logit", survey.temporal
    try:
        with warnings.catch_warnings(action="ignore"):
            fits = {
                "dense": fitted(*arguments, trials="n", method="laplace"),
                "blocks": fitted(*arguments, trials="n", method="blocks", block_method="laplace"),
            }
    except Exception as error:  # The other rows are still worth having.
        return repr(error)
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        return f"{' and '.join(unconverged)} did not converge"
    dense, blocks = (
        pd.concat([pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}), fit.spatial]) for fit in fits.values()
    )
    gap, error_ratio = (blocks.estimate - dense.estimate).abs() / dense.std_error, blocks.std_error / dense.std_error
    return pd.DataFrame({"dense": dense.estimate, "blocks": blocks.estimate, "gap": gap, "error_ratio": error_ratio})


def dense(options: argparse.Namespace) -> None:
    seeds = range(options.seed, options.seed + options.sets)
    cases = [(design, options.dense_sites, seed) for design in options.designs for seed in seeds]
    # The workers are held to one thread through the environment, which the timed processes must not inherit.
    with patch.dict(os.environ):
        for (design, sites, seed), found in zip(cases, replicating(against_dense, cases, 2), strict=True):
            title = f"{design}, {sites:,} sites, seed {seed}, blocks against dense"
            if isinstance(found, str):
                show_row(title, {"failed": found})
            else:
                show(title, found)
                show_row(title, {"largest_gap": found.gap.max(skipna=False)})


def against_peer(peer: str, sites: int, options: argparse.Namespace) -> None:
    survey = scattered(("villages", "observers"), sites, max(options.range, 3 / sites**0.5), seed=options.seed)
    title = f"{sites:,} sites, villages and observers"
    show_truth(title, survey, options.link)
    with job_of(survey, options.link) as job:
        own = ours(f"{title}, ours", job, options.later)
        row = run(job, peer, cap=options.cap)
    show_row(f"{title}, {peer}", row | peer_ratios(row, own, options.cap))


def _design(text: str) -> str:
    if not set(text.split("+")) <= set(KINDS):
        raise argparse.ArgumentTypeError(f"a design joins some of {', '.join(KINDS)} with +")
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--link", choices=LINKS, default="logit", help="of every part but dense, which is a logit")
    add("--later", type=int, default=1, help="the number of our later runs")
    add("--seed", type=int, default=0)
    add("--range", type=float, default=0.03, help="on the unit square: for roving, and the least for the peers' data")
    add("--sites", type=int, default=60_000, help="for roving")
    add("--rows", type=int, nargs="+", default=[20_000, 200_000], help="for years, with a village to every 40")
    add("--later-large", type=int, default=0, help="for years: later runs at all sizes but the smallest")
    add("--rho", type=float, default=0.0, help="for years: above zero, the years are drawn and fitted as AR(1)")
    add("--households", action="store_true", help="for years: scatter rows around their village, and not at one point")
    add("--dense-sites", type=int, default=2000)
    add("--designs", type=_design, nargs="+", default=["villages+observers+smooth", "ar1"], help="for dense")
    add("--sets", type=int, default=1, help="for dense: data sets of each design")
    add("--gpboost-sites", type=int, default=20_000)
    add("--glmmtmb-sites", type=int, default=1000)
    add("--cap", type=float, default=90, help="seconds after which a peer is stopped")
    options = parser.parse_args()
    show_blas(with_r="glmmtmb" in options.parts)
    parts = {
        "roving": roving,
        "years": years,
        "dense": dense,
        "gpboost": partial(against_peer, "GPBoost", options.gpboost_sites),
        "glmmtmb": partial(against_peer, "glmmTMB", options.glmmtmb_sites),
    }
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
