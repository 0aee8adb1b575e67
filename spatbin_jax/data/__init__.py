"""From files and frames to checked arrays."""

from spatbin_jax.data.design.design import Design
from spatbin_jax.data.design.preparing import prepare
from spatbin_jax.data.design.rows import Rows, Source
from spatbin_jax.data.reading.files import read_table
from spatbin_jax.data.reading.frames import as_frame

__all__ = ["Design", "Rows", "Source", "as_frame", "prepare", "read_table"]
