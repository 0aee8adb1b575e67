"""Models of areas, on graphs and effects that are drawn without the package.

    coverage  110 areas in three parts and three islands, of which a fifth have no data, and 40 trials in each other
    weights   48 areas of 3,000 people, sampled at about 5%, with cases four times as likely to be taken
    mgcv      3,000 areas, as whole processes, beside mgcv's Markov random field of full rank, if R has it
    large     35,000 areas, as a whole process

`covered` is the share of areas whose 95% interval holds the truth. `error` is 1,000 times the mean Kullback-Leibler
divergence of the predicted from the true probability.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_fresh_process, peak_gigabytes, peer_ratios, replicate, show, show_row, timed
from scipy import sparse, special
from scipy.sparse import linalg
from scipy.spatial import Delaunay

PARTS = ("coverage", "weights", "mgcv", "large")


def part(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring pairs, and a draw of the intrinsic autoregression with a typical variance near one."""
    if size == 1:
        return np.zeros((0, 2), int), rng.standard_normal(1)
    points = rng.random((size, 2))
    corners = Delaunay(points).simplices
    pairs = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    # The hull's long edges would join areas that are far apart.
    pairs = pairs[np.linalg.norm(np.diff(points[pairs], axis=1)[:, 0], axis=1) < 5 / np.sqrt(size)]
    rows = np.repeat(np.arange(len(pairs)), 2)
    differences = sparse.csc_array((np.tile([1.0, -1.0], len(pairs)), (rows, pairs.ravel())))
    # The least-squares fit to independent normal differences has the autoregression's covariance.
    solve = linalg.factorized((differences.T @ differences)[1:, 1:].tocsc())
    draws = np.array([np.r_[0, solve((differences.T @ rng.standard_normal(len(pairs)))[1:])] for _ in range(200)])
    draws -= draws.mean(axis=1, keepdims=True)
    return pairs, draws[0] / np.exp(np.log(draws[1:].std(axis=0)).mean())


def country(sizes: list[int], rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each area, with its true `chance`; and the pairs, where an island has a row of its own."""
    parts, firsts = [part(size, rng) for size in sizes], np.cumsum([0, *sizes])
    pairs = pd.DataFrame(np.vstack([first + one[0] for first, one in zip(firsts, parts, strict=False)]), dtype="Int64")
    islands = pd.DataFrame({0: firsts[:-1][np.equal(sizes, 1)]}, dtype="Int64")
    effect = np.sqrt(0.7) * np.concatenate([one[1] for one in parts]) + np.sqrt(0.3) * rng.standard_normal(firsts[-1])
    areas = pd.DataFrame({"area": np.arange(firsts[-1]), "a": rng.standard_normal(firsts[-1]), "n": 40})
    areas["chance"] = special.expit(-1.5 + 0.3 * areas.a + 0.6 * effect)
    return areas.assign(k=rng.binomial(areas.n, areas.chance)), pd.concat([pairs, islands]).set_axis(
        ["from", "to"], axis=1
    )


def scored(found: pd.DataFrame, chance: Any) -> dict[str, float]:
    divergence = special.rel_entr(chance, found.probability) + special.rel_entr(1 - chance, 1 - found.probability)
    covered = (found.lower <= chance) & (chance <= found.upper)
    return {"covered": covered.mean(), "width": (found.upper - found.lower).mean(), "error": 1000 * divergence.mean()}


def one_set(case: tuple[str, int]) -> list[dict[str, Any]]:
    import spatbin_jax as sb

    name, seed = case
    rng, rows = np.random.default_rng(seed), []
    areas, pairs = country([70, 25, 12, 1, 1, 1] if name == "coverage" else [47, 1], rng)
    options: dict[str, Any] = {"graph": pairs, "model": sb.SpatialLogit()}
    if name == "coverage":
        surveyed = rng.random(len(areas)) < 0.8
        fit = sb.fit("k ~ a + bym2(area)", areas[surveyed], trials="n", **options)
        found, kinds = (
            fit.predict(areas),
            {"all": areas.index >= 0, "with no data": ~surveyed, "islands": areas.index >= 107},
        )
        return [
            {"areas": kind, "failed": not fit.converged, **scored(found[own], areas.chance[own])}
            for kind, own in kinds.items()
        ]
    people = areas.loc[areas.index.repeat(3000), ["area", "a", "chance"]]
    people["ill"] = rng.binomial(1, people.chance)
    taken = np.where(people.ill, 0.12, 0.03) * rng.uniform(0.5, 1.5, len(people))
    sample = people.assign(w=1 / taken)[rng.random(len(people)) < taken]
    for kind, weights in {"weighted": "w", "unweighted": None}.items():
        fit = sb.fit("ill ~ a + bym2(area)", sample, survey_weights=weights, **options)
        rows.append({"areas": kind, "failed": not fit.converged, **scored(fit.predict(areas), areas.chance)})
    direct = sb.direct_estimates(sample, "ill", by="area", weights="w").reset_index(drop=True)
    return [*rows, {"areas": "direct", "failed": False, **scored(direct, areas.chance)}]


def one_run(folder: Path) -> None:
    import spatbin_jax as sb

    areas = pd.read_csv(folder / "areas.csv")
    options: dict[str, Any] = {"trials": "n", "graph": folder / "pairs.csv", "model": sb.SpatialLogit()}
    seconds, fit = timed(lambda: sb.fit("k ~ a + bym2(area)", areas, **options))
    row = {"fit": seconds, **scored(fit.predict(areas), areas.chance), "converged": fit.converged}
    print(json.dumps(row | {"gigabytes": peak_gigabytes(), **fit.spatial.estimate}))


def whole_processes(size: int, cap: float) -> None:
    areas, pairs = country([size], np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as name:
        areas.to_csv(Path(name) / "areas.csv", index=False)
        pairs.to_csv(Path(name) / "pairs.csv", index=False)
        ours = {run: in_fresh_process("--one", name) for run in ("first", "later")[: 2 if cap else 1]}
        for run, row in ours.items():
            show_row(f"{size} areas, {run}", row)
        if not cap:
            return
        if shutil.which("Rscript") is None:
            print("mgcv is skipped, since there is no R.")
            return
        command = ["Rscript", Path(__file__).with_name("areal_peer.R"), name]
        try:
            peer: dict[str, Any] = {"process": timed(lambda: subprocess.run(command, check=True, timeout=cap))[0]}
            peer |= scored(pd.read_csv(Path(name) / "mgcv.csv"), areas.chance)
        except subprocess.TimeoutExpired:
            peer = {"stopped": cap}
        show_row("mgcv", peer | peer_ratios(peer, {run: row["process"] for run, row in ours.items()}, cap))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sets", type=int, default=60)
    parser.add_argument("--cap", type=float, default=600, help="the seconds after which mgcv is stopped")
    options = parser.parse_args()
    for name in options.parts:
        if name in ("mgcv", "large"):
            whole_processes(3000, options.cap) if name == "mgcv" else whole_processes(35_000, 0)
        else:
            found = replicate(one_set, [(name, seed) for seed in range(options.sets)], workers=2)
            by_kind = pd.DataFrame([row for rows in found for row in rows]).groupby("areas", sort=False)
            show(name, by_kind.mean().assign(covered_se=by_kind.covered.sem()))


if __name__ == "__main__":
    one_run(Path(sys.argv[2])) if sys.argv[1:2] == ["--one"] else main()
