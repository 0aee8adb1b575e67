"""The models: arrays in, arrays out. A new one is a new folder and an entry in `MODELS`."""

from spatbin_jax.models.autologistic.model import Autologistic
from spatbin_jax.models.cross_ratio.model import CrossRatio
from spatbin_jax.models.logit.model import SpatialLogit
from spatbin_jax.models.max_stable.model import MaxStable
from spatbin_jax.models.occupancy.model import Occupancy
from spatbin_jax.models.probit.model import SpatialProbit
from spatbin_jax.models.protocol import Model
from spatbin_jax.models.two_scale.model import TwoScale

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (CrossRatio, SpatialProbit, SpatialLogit, Autologistic, TwoScale, MaxStable, Occupancy)
}
