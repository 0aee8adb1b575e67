"""From files and frames to checked arrays."""

from spatbin_jax.data.design import Design
from spatbin_jax.data.preparing import prepare
from spatbin_jax.data.reading.files import read_table
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.data.rows import Rows, Source

__all__ = ["Design", "Rows", "Source", "as_frame", "prepare", "read_table"]
