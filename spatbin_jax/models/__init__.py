"""The models: arrays in, arrays out. A new one is a new folder and an entry in `MODELS`."""

from spatbin_jax.models.base import Model
from spatbin_jax.models.cross_ratio.model import CrossRatio
from spatbin_jax.models.probit.model import SpatialProbit

MODELS: dict[str, type[Model]] = {model.name: model for model in (CrossRatio, SpatialProbit)}
