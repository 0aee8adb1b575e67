"""Reading a raster of counts, such as people, without taking a code for no data for a crowd."""

import numpy as np

from spatbin_jax.data.checks.no_data import LEAST_SURE_CODE, could_be_codes, far_above
from spatbin_jax.data.messages import plural
from spatbin_jax.data.reading.rasters import Raster
from spatbin_jax.errors import DataWarning, InputError, warn

# The most that 16 bits can hold. Such a cell is no-data or has overflowed, however large the others are.
_FULL = (32767, 65535)


class Counts:
    """Remembers what it has read, since a code shows only beside all the other counts."""

    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self._largest = 0.0
        self._cells_by_code: dict[float, list[np.ndarray]] = {}
        self._left_out: list[float] = []

    def at(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Population rasters leave empty land as no-data, so that counts as nobody."""
        values = np.nan_to_num(self.raster.at(columns, rows))
        if (values < 0).any():
            raise InputError(
                f"{self.raster.file} has negative weights, such as {values.min():g}. If that stands for no data, "
                f"{self._remedy(values.min())}"
            )
        coded = could_be_codes(values)
        self._largest = max(self._largest, values[~coded].max(initial=0))
        for code in np.unique(values[coded]):
            here = values == code
            cells = rows[here].astype(np.int64) * self.raster.grid.width + columns[here].astype(np.int64)
            self._cells_by_code.setdefault(float(code), []).append(np.unique(cells))
        return np.where(np.isin(values, self._left_out), 0, values)

    def judge_codes(self) -> bool:
        """Warn of the codes among the counts read so far. True if some now count as nobody, and must be read again."""
        codes = np.array(sorted(self._cells_by_code))
        for code, is_far in zip(codes, far_above(codes, self._largest), strict=True):
            cells = plural(len(np.unique(np.concatenate(self._cells_by_code[code]))), "cell")
            found = f"{self.raster.file} is {code:.10g} in {cells}, and at most {self._largest:,.6g} in ordinary ones."
            if is_far and code >= LEAST_SURE_CODE:
                self._left_out.append(code)
                fate = "That is a code for no data, and was counted as zero. To silence this,"
            elif is_far or code in _FULL:
                fate = "That was counted as a weight. If it stands for no data,"
            else:
                continue
            warn(f"{found} {fate} {self._remedy(code)}", DataWarning)
        return bool(self._left_out)

    def _remedy(self, code: float) -> str:
        return f"say so in the file: gdal_edit.py -a_nodata {code:.10g} {self.raster.file}"


def counts_under(raster: Raster, x: np.ndarray, y: np.ndarray, system: str | None) -> np.ndarray:
    """The count in the cell under each site."""
    counts, pixels = Counts(raster), raster.grid.pixels(x, y, system)
    found = counts.at(*pixels)
    return counts.at(*pixels) if counts.judge_codes() else found
