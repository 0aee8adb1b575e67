"""`SpatialLogit` by Laplace's approximation beside R's glmmTMB, on the same distinct sites."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed

import spatbin_jax as sb

R_SCRIPT = """
suppressWarnings(suppressMessages(library(glmmTMB)))
d <- read.csv(commandArgs(TRUE)[1])
d$pos <- numFactor(d$x, d$y)
d$group <- factor(1)
seconds <- system.time(fit <- glmmTMB(z ~ a + exp(pos + 0 | group), d, family = binomial))[["elapsed"]]
cat(sprintf("%.6f", c(seconds, logLik(fit), fixef(fit)$cond, sqrt(diag(vcov(fit)$cond)))))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--cap", type=float, default=1800, help="seconds after which glmmTMB is stopped")
    options = parser.parse_args()
    rng, setting = np.random.default_rng(0), {"coords": ("x", "y"), "model": sb.SpatialLogit()}
    table = pd.DataFrame(rng.uniform(0, 10, (options.sites, 2)), columns=["x", "y"]).assign(
        a=rng.normal(size=options.sites)
    )
    table["z"] = sb.simulate("~ a", table, params=[-0.5, 0.5], spatial={"variance": 1.5, "range": 1}, **setting)[0]

    (cold, fit), (warm, _) = (timed(lambda: sb.fit("z ~ a", table, **setting)) for _ in range(2))
    print(
        f"ours:    {cold:.1f} s with compilation, {warm:.1f} s warm;",
        np.r_[fit.loglik, fit.params, fit.bse].round(4),
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "sites.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        script.write_text(R_SCRIPT)
        try:
            done = subprocess.run(
                ["Rscript", script, data], check=True, capture_output=True, text=True, timeout=options.cap
            )
        except subprocess.TimeoutExpired:
            return print(f"glmmTMB: stopped after {options.cap:.0f} s; over {options.cap / cold:.0f} times as long")
    seconds, *figures = map(float, done.stdout.split())
    print(f"glmmTMB: {seconds:.1f} s, {seconds / cold:.0f} times as long;", np.round(figures, 4))


if __name__ == "__main__":
    main()
