"""From files and frames to checked arrays."""

from spatbin_jax.data.design import Design, Rows, Source, prepare
from spatbin_jax.data.frames import as_frame
from spatbin_jax.data.reading import read_table

__all__ = ["Design", "Rows", "Source", "as_frame", "prepare", "read_table"]
