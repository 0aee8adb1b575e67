"""The plane or the globe: from the coordinates that users give to Cartesian positions, and back."""

from enum import Enum

import numpy as np

EARTH_RADIUS_KM = 6371.0088


class Geometry(Enum):
    """Positions are (sites, 2) on the plane. On the globe they are (sites, 3), in km from its centre."""

    PLANE = "plane"
    GLOBE = "globe"

    @classmethod
    def of(cls, lonlat: bool) -> "Geometry":
        return cls.GLOBE if lonlat else cls.PLANE

    @classmethod
    def of_bare(cls, positions: np.ndarray) -> "Geometry":
        """For the public data helpers alone, which are handed an array from `positions` and nothing else."""
        return cls.of(positions.shape[1] == 3)

    def positions(self, coords: np.ndarray) -> np.ndarray:
        if self is Geometry.PLANE:
            return np.asarray(coords, dtype=float)
        longitude, latitude = np.radians(coords).T
        ring = np.cos(latitude)
        unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
        return EARTH_RADIUS_KM * unit

    def map_coordinates(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `positions`, with longitudes that do not jump within the region."""
        if self is Geometry.PLANE:
            return positions
        centre = np.angle(complex(*positions[:, :2].mean(axis=0)))
        longitude = centre + np.angle((positions[:, 0] + 1j * positions[:, 1]) * np.exp(-1j * centre))
        return np.degrees(np.column_stack([longitude, np.arctan2(positions[:, 2], np.hypot(*positions[:, :2].T))]))

    def local_axes(self, positions: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Positions from the region's centre. On the globe, the axes point east, north and up there."""
        centre = region.mean(axis=0)
        if self is Geometry.PLANE:
            return positions - centre
        longitude, latitude = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = np.array([np.cos(latitude) * east[1], -np.cos(latitude) * east[0], np.sin(latitude)])
        return (positions - centre) @ np.column_stack([east, np.cross(up, east), up])


def positions(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """Cartesian positions: planar coordinates as they are, degrees as points of the globe in km."""
    return Geometry.of(lonlat).positions(coords)
