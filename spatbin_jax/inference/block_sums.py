"""Many small problems of one shape, dealt to the devices in batches of one shape."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from spatbin_jax.runtime.devices import MATRICES, at_once, devices_for, on_cpu, spread_over

# A device is worth starting for blocks of this many locations in all.
_LEAST_LOCATIONS = 128

# Blocks up to this size go to a CPU core this many at a time.
_SMALL, _EACH_ON_CPU = 400, 64


def block_devices(count: int, locations: int) -> Mesh | None:
    """The devices for `count` blocks, each of this many locations with its neighbours."""
    return devices_for(min(count, count * locations // _LEAST_LOCATIONS), 8 * MATRICES * locations**2)


@dataclass(frozen=True)
class Dealer:
    """On a CPU a batch's shape does not depend on how many problems there are, so its code serves any data.

    Results stay on their devices until the host collects them. Problems take unequal times, and XLA ends the process
    if one CPU device waits about a minute for another in an exchange.
    """

    mesh: Mesh | None
    each: int  # problems a device

    @classmethod
    def of(cls, mesh: Mesh | None, count: int, size: int) -> "Dealer":
        """For `count` problems, whose matrices have this side."""
        if on_cpu():
            return cls(mesh, _EACH_ON_CPU if count > 1 and size <= _SMALL else 1)
        # A GPU works on the empty places of a batch too, so its batches are no larger than the work needs.
        return cls(mesh, at_once(-(-count // (mesh.size if mesh else 1)), 8 * MATRICES * size**2))

    @property
    def width(self) -> int:
        return self.each * (self.mesh.size if self.mesh else 1)

    def batches(self, problems: np.ndarray) -> np.ndarray:
        """(batches, width) numbers of problems, with -1 for the empty places, which the devices share equally."""
        padded = np.pad(problems, (0, -len(problems) % self.width), constant_values=-1)
        return padded.reshape(-1, self.each, self.width // self.each).swapaxes(1, 2).reshape(-1, self.width)

    def place(self, batch: Any) -> Any:
        """Onto the devices, for arrays that will be used again."""
        return jax.tree.map(lambda values: spread_over(self.mesh, values), batch)

    def send(self, batch: Any) -> Any:
        """For arrays that are used once. Within one process, the compiled call shares them out sooner than we could."""
        return batch if jax.process_count() == 1 else self.place(batch)
