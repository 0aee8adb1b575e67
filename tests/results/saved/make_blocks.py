"""Release c817d69 ran this to save fits in conditional blocks, with what it gave. Those files are never changed."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb
from tests.support import XY, survey

FOLDER = Path(__file__).parent / "conditional-blocks"

# A coarse map, which reaches a little beyond the sites.
MAP = pd.DataFrame([(x, y, 0.5, 0.3) for x in (-1, 2, 5, 8) for y in (1, 5, 9)], columns=["x", "y", "a", "w"])


def estimates(fit):
    return {"params": fit.params, "bse": fit.bse, "intervals": fit.conf_int(), "spatial": fit.spatial} | fit.smooths


def maps(fit):
    return {"map": fit.predict(MAP, exceed=0.5), "marginal map": fit.predict(MAP, marginal=True)}


def fits():
    rng = np.random.default_rng(0)
    table = survey(1500).drop(columns="year").round(3)
    yield "logit", sb.fit("z ~ a", table, coords=XY, model=sb.SpatialLogit())
    yield "probit", sb.fit("z ~ a", table, coords=XY, model=sb.SpatialProbit())

    # Sites merge where they are much closer together than the field's range.
    chance = 1 / (1 + np.exp(-0.6 * table.a - np.sin(table.x / 2) - np.cos(table.y / 2)))
    broad = table.assign(z=np.random.default_rng(1).binomial(1, chance))
    model = sb.SpatialLogit(smoothness=1.5, merge=True, block_method="ep")
    yield "logit-merged", sb.fit("z ~ a", broad, coords=XY, model=model, method="blocks")

    table["w"] = rng.random(len(table)).round(3)
    table["z"] = np.where(rng.random(len(table)) < 0.5 * np.sin(np.pi * table.w) ** 2, 1, table.z)
    yield "logit-smooth", sb.fit("z ~ a + s(w)", table, coords=XY, model=sb.SpatialLogit())


if __name__ == "__main__":
    FOLDER.mkdir()
    expected = {}
    for name, fit in fits():
        fit.save(FOLDER / f"{name}.spatbin")
        expected[name] = {key: np.asarray(table).tolist() for key, table in (estimates(fit) | maps(fit)).items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
