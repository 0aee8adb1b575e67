"""Whether the package's own L-BFGS still pays beside optax's: default fits, with and without `optimizer`.

`first` includes importing optax and compiling. `gap` is the largest difference between the coefficients, in standard
errors. Each optimiser runs in a process of its own, with no compiled code on disk.
"""

import json
import os
import sys

import numpy as np
from common import in_fresh_process, show_row, timed
from fields import SETTINGS, drawn


def measure(sites: int, optimiser: str) -> None:
    import spatbin_jax as sb

    table = drawn(SETTINGS["fine"].resized(sites), "probit", 1)[0]

    def fit() -> sb.Fit:
        if optimiser == "ours":
            return sb.fit("z ~ a", table, coords=("x", "y"))
        import optax

        return sb.fit("z ~ a", table, coords=("x", "y"), optimizer=optax.lbfgs())

    first, _ = timed(fit)
    later, found = timed(fit)
    print(json.dumps({"first": first, "later": later, "scaled": list(found.params / found.bse)}))


def main() -> None:
    os.environ["SPATBIN_CACHE"] = ""
    for sites in (400, 10_000):
        ours, theirs = (in_fresh_process(sites, optimiser) for optimiser in ("ours", "optax"))
        row = {
            f"{name}_{run}": one[run] for name, one in (("ours", ours), ("optax", theirs)) for run in ("first", "later")
        }
        show_row(f"{sites} sites", row | {"gap": float(np.abs(np.subtract(ours["scaled"], theirs["scaled"])).max())})


if __name__ == "__main__":
    measure(int(sys.argv[1]), sys.argv[2]) if len(sys.argv) > 1 else main()
