"""The two-scale paper's application, step by step, on a SIMULATED field: its corn borer data are not public.

Run with a folder for the figures as its argument; by default, output/.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

coords = ("east", "north")
field = pd.DataFrame(np.indices((26, 26)).reshape(2, -1).T + 1, columns=coords)
truth = {"model": sb.TwoScale(2, origin=(2, 2)), "spatial": {"alpha": 1, "beta": 4.8, "variance": 0.7, "range": 8}}
field["larvae"] = sb.simulate("~ 0", field, coords=coords, params=[], **truth)[0]

# 1. A peak in the odds ratio suggests the Grid's spacing, and a search places it.
odds = sb.spatial_odds_ratio("larvae", field, coords=coords)
print("Simulated field.", odds, sep="\n", end="\n\n")
print("Origins for a spacing of 2:", odds.origins(2).round(3), sep="\n", end="\n\n")
odds.plot().savefig(folder / "field_odds.png", dpi=150)

# 2. Fit the paper's two Grids, with one β for both directions and with one for each, as in its Tables 2 and 3.
fits = {
    (spacing, anisotropy): sb.fit(
        "larvae ~ 0", field, coords=coords, model=sb.TwoScale(spacing, (2, 2), anisotropy), method="em"
    )
    for spacing in [(2, 2), (2, 4)]
    for anisotropy in (False, True)
}
print(sb.compare_grids(*fits.values()).T.to_string(float_format="{:.2f}".format, na_rep=""), end="\n\n")
fit = fits[(2, 2), False]
print(fit.summary(), end="\n\n")

# 3. Does the fitted model make the peak that was seen?
implied = sb.spatial_odds_ratio(None, field, coords=coords, simulations=fit.simulate(1000))
implied.plot().savefig(folder / "field_implied.png", dpi=150)
by_site = implied.by_site(lag=2, direction="x")
on_grid = (by_site.x % 2 == 0) & (by_site.y % 2 == 0)
print("Median odds ratio at lag 2:", by_site.odds_ratio.groupby(on_grid.rename("on the Grid")).median(), "", sep="\n")

# 4. Fill in plots that were not inspected.
seen = field.drop(index=field.index[field.east.between(12, 13) & field.north.between(12, 13)])
fit = sb.fit("larvae ~ 0", seen, coords=coords, model=sb.TwoScale(2, (2, 2)), method="em")
unseen = field.drop(index=seen.index)
print(unseen.join(fit.predict(unseen).round(2)))
