"""From files and frames to checked arrays."""

from spatbin_jax.data.design import Design, Rows, Source, prepare
from spatbin_jax.data.reading.files import read_table
from spatbin_jax.data.reading.frames import as_frame

__all__ = ["Design", "Rows", "Source", "as_frame", "prepare", "read_table"]
