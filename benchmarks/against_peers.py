"""Fit plus prediction beside GPBoost and mgcv's bam: whole processes, each reading the same CSV files.

We keep our defaults. Our first run has an empty cache of compiled code, and the later one is the median of several.
GPBoost uses its Vecchia approximation, "tuned" by its manual's speed settings or at its "defaults". bam has a smooth
with k = 300, discrete covariates and two threads. `ratio_first` and `ratio_later` are a peer's time over ours, and
`work` is the fit and the prediction without starting and imports.

The error is the log loss on every fourth row of real data. For simulated data it is 1,000 × the mean Kullback-Leibler
divergence from the true probabilities at held-out sites. Needs `pip install gpboost`, and R with mgcv.
"""

import argparse

from common import peer_ratios, show_row
from fields import LINKS, SETTINGS, drawn
from processes import Task, r_has, real, show_blas, task_of

PEERS = {
    "hemlock": ("tuned", "defaults"),
    "fine": ("tuned", "defaults"),
    "fmd": ("defaults",),
    "broad": ("bam",),
    "rare": ("bam",),
}
SIDES = ("ours", "tuned", "defaults", "bam")


def compare(title: str, task: Task, sides: list[str], later: int, cap: float) -> None:
    ours = {}
    for side in sides:
        if side == "ours":
            for run, row in task.first_and_later(later):
                show_row(f"{title}, ours, {run}", row)
                if "process" in row:
                    ours[run] = row["process"]
            continue
        if side == "bam" and not r_has("mgcv"):
            continue
        row = task.run(side, cap=cap if side == "defaults" else None)
        row |= peer_ratios(row, ours, cap)
        show_row(f"{title}, {side if side == 'bam' else f'GPBoost {side}'}", row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=SIDES)
    parser.add_argument("--later", type=int, default=3, help="the number of our later runs")
    parser.add_argument("--cap", type=float, default=60, help="seconds after which GPBoost's defaults are stopped")
    parser.add_argument("--sites", type=int, help="rows to fit, in place of 50,000 simulated or all the real ones")
    parser.add_argument("--held", type=int, default=10_000, help="held-out sites of a simulated field")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    plan = {name: [side for side in ("ours", *PEERS[name]) if side in options.sides] for name in options.data}
    show_blas(with_r=any("bam" in sides for sides in plan.values()))
    for name, sides in plan.items():
        for link in options.links if sides else ():
            if name in SETTINGS:
                setting = SETTINGS[name].resized(options.sites or SETTINGS[name].sites)
                data = drawn(setting, link, options.held, options.seed)
            else:
                data = real(name, options.sites)
            with task_of(*data, link) as task:
                compare(f"{name}, {len(data[0]):,} rows, {link}", task, sides, options.later, options.cap)


if __name__ == "__main__":
    main()
