"""The 12 birds of hbef2015 by `fit_each`, against one bird by `fit`, each as a whole process.

A first run has no compiled code on disk, and a later run has it. One bird's time is the mean over those in --single.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import DATA
from processes import CHECKOUT, environment

BIRDS = ["AMRE", "BAWW", "BHVI", "BLBW", "BLPW", "BTBW", "BTNW", "CAWA", "MAWA", "NAWA", "OVEN", "REVI"]
ARGUMENTS = f"{str(DATA / 'hbef2015.csv')!r}, coords=('x', 'y')"
TERMS = "~ poly(elevation, 2)"


def cpu_of_children() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def run(code: str, cache: str) -> np.ndarray:
    """Seconds by the clock, and of CPU."""
    env = environment() | {"SPATBIN_CACHE": cache, "PYTHONPATH": str(CHECKOUT)}
    cpu = cpu_of_children()
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import spatbin_jax as sb\n{code}"], env=env, check=True)
    return np.array([time.perf_counter() - start, cpu_of_children() - cpu])


def first_and_later(code: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as cache:
        return np.array([run(code, cache), run(code, cache)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--single", nargs="+", default=["OVEN"], choices=BIRDS, help="the birds to fit alone")
    singles = [f"sb.fit('{bird} {TERMS}', {ARGUMENTS}).conf_int()" for bird in parser.parse_args().single]
    one = np.mean([first_and_later(code) for code in singles], axis=0)
    every = first_and_later(
        f"fits = sb.fit_each({BIRDS}, {TERMS!r}, {ARGUMENTS})\nfits.table()\nassert not fits.failures"
    )
    for row, which in enumerate(("First run", "Later run")):
        for column, clock in enumerate(("wall", "CPU")):
            alone = one[row, column]
            together = every[row, column]
            print(f"{which}, {clock:4}  one {alone:5.1f} s  twelve {together:5.1f} s  ratio {together / alone:.1f}")


if __name__ == "__main__":
    main()
