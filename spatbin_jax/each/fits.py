"""`Fits`, as users hold it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from spatbin_jax.data import as_frame
from spatbin_jax.data.messages import listing
from spatbin_jax.each.bands import write_bands
from spatbin_jax.each.names import files_for
from spatbin_jax.each.table import one_table
from spatbin_jax.each.turns import for_each
from spatbin_jax.errors import InputError, Message
from spatbin_jax.fit import Fit
from spatbin_jax.runtime.files import check_writable, replacing
from spatbin_jax.runtime.progress import showing

_FIGURES = (".png", ".pdf", ".svg")


class Fits(Mapping[str, Fit]):
    """A read-only mapping from each response to its `Fit`. `sb.fit_each` makes one; start with `table()`."""

    def __init__(self, responses: Sequence[str], fits: Mapping[str, Fit], refused: Mapping[str, str]) -> None:
        self._responses = tuple(responses)
        self._fits = dict(fits)
        self._refused = dict(refused)

    def __getitem__(self, name: str) -> Fit:
        if name in self._refused:
            raise KeyError(f"{name!r} was not fitted. {self._refused[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        failed = f"; failed: {listing(self.failures)}" if self.failures else ""
        return f"<Fits: {listing(self)}{failed}>"

    @property
    def failures(self) -> dict[str, str]:
        """By response, why it failed. One that did not converge still has its fit; the others have none."""
        reasons = dict(self._refused)
        for name, fit in self.items():
            if not fit.converged:
                reasons[name] = Message(str(fit.estimate.optimum.failure))
        return {name: reasons[name] for name in self._responses if name in reasons}

    def table(self) -> pd.DataFrame:
        """A row for each `response` and `term`, whose `kind` is "coefficient" or "spatial".

        The other columns are `estimate`, `std_error`, `lower` and `upper` (95%), `p_value`, `nobs`, `converged` and
        `failure`. A response with no fit has one row, which gives the reason.
        """
        return one_table(self._responses, self, self.failures)

    def predict(self, new: Any, **options: Any) -> pd.DataFrame:
        """Every fit's `predict`, side by side: the columns are by response, then `probability`, `lower` and so on."""
        sites = self._read_once(new)
        tables, _ = for_each(list(self), lambda name: self[name].predict(sites, **options), "predicted")
        return pd.concat(tables, axis=1, names=["response", None])

    def predict_raster(
        self, rasters: Any, path: str | os.PathLike[str], *, band: str | None = None, **options: Any
    ) -> None:
        """Write one GeoTIFF with a band for each fit, named for its response.

        Args:
            rasters: as for `Fit.predict_raster`. With None, the grid is that of the response with the most rows.
            path: the .tif file to write.
            band: what the bands hold: "probability", "lower", "upper" or "median"; or with `exceed`, "exceedance".
            options: those of `Fit.predict_raster`.
        """
        with showing(options.get("progress")):
            write_bands(self, self._read_once(rasters), Path(path).expanduser(), band, options)

    def save_maps(self, path: str | os.PathLike[str], new: Any = None, **options: Any) -> dict[str, Path]:
        """Write each fit's `plot_map` as a .png, .pdf or .svg, and return the files by response.

        `path` is a pattern such as "maps/{response}.png". Each name is made safe for a file before it is put in.
        """
        files = files_for(self._responses, path)
        if Path(path).suffix.lower() not in _FIGURES:
            raise InputError(f"The name {Path(path).name} must end in {', '.join(_FIGURES)}.")
        for file in files.values():
            check_writable(file)
        sites = self._read_once(new)

        def save_one(name: str) -> Path:
            figure = self[name].plot_map(sites, **options)
            with replacing(files[name]) as draft:
                figure.savefig(draft, dpi=150)
            return files[name]

        return for_each(list(self), save_one, "mapped")[0]

    def _read_once(self, new: Any) -> Any:
        if not isinstance(new, str | os.PathLike):
            return new
        labels = {name for fit in self.values() for name in fit.design.memory["text"]}
        return as_frame(new, labels=sorted(labels))
