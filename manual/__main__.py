"""Run the code of every page, and build the site in build/site. A broken link or a failed example is an error."""

import argparse
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from manual.running import run_page
from manual.staging import PAGES, ROOT, stage

_MOST_WORKERS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="also write the new output and figures into docs/")
    parser.add_argument("--only", type=Path, nargs="*", help="run only these pages; the others keep their output")
    options = parser.parse_args()
    chosen = PAGES if options.only is None else [page.resolve() for page in options.only]
    texts, figures = {page: page.read_text() for page in PAGES}, {}
    # Threaded BLAS only slows the small factorisations of examples that run side by side.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for page, ran in zip(chosen, pool.map(run_page, chosen), strict=True):
            print(f"Ran {page.relative_to(ROOT)}", flush=True)
            texts[page], figures = ran.text, figures | ran.figures
            if options.update:
                page.write_text(ran.text)
                for name, picture in ran.figures.items():
                    (ROOT / "docs" / "figures" / name).write_bytes(picture)
    stage(texts, figures, ROOT / "build" / "pages")
    sys.exit(subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
