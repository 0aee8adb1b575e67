"""The most cells that are worked through, so that a job which could never end is refused at once."""

import math

from spatbin_jax.errors import InputError

# The whole globe at 30 seconds of arc has 0.9 billion cells, and Africa's land at 100 m has 3 billion.
MOST_RASTER_CELLS = 4_000_000_000


def refuse_too_many_cells(count: float, file: str, limit: int = MOST_RASTER_CELLS) -> None:
    if count > limit:
        raise InputError(
            f"{file} has {count:,.0f} cells to work through, and the limit is {limit:,}. Use a smaller region, or "
            f"make the cells at least {math.ceil(math.sqrt(count / limit))} times as wide: gdalwarp -tr WIDTH HEIGHT "
            "-r average fine.tif coarse.tif, with -r sum for counts and -r mode for classes or areas."
        )
