"""Making an invalid polygon valid, with all the ground that it was drawn around."""

from typing import Any

from spatbin_jax.data.geo.extras import geo_library


def polygons_in(shape: Any) -> list[Any]:
    """Its single polygons, without the stray lines that repairs and GIS exports leave beside them."""
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in polygons_in(part)]
    return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []


def repaired(shape: Any) -> Any:
    """Parts that overlap are joined. `make_valid` alone would take ground that is covered twice for a hole."""
    return _joined([_without_holes(polygon) for polygon in polygons_in(shape)])


def _joined(shapes: list[Any]) -> Any:
    shapely = geo_library("shapely", "A polygon")
    polygons = [polygon for shape in shapes for polygon in polygons_in(shape)]
    return shapely.union_all(polygons) if polygons else shapely.Polygon()


def _without_holes(polygon: Any) -> Any:
    shell = _enclosed(polygon.exterior)
    holes = [_enclosed(ring) for ring in polygon.interiors]
    # Some programs write an island as a second ring, where a hole belongs.
    islands = [hole for hole in holes if hole.disjoint(shell) or hole.touches(shell)]
    return _joined([shell.difference(_joined(holes)), *islands])


def _enclosed(ring: Any) -> Any:
    shapely = geo_library("shapely", "A polygon")
    if (polygon := shapely.Polygon(ring)).is_valid:
        return polygon
    # The first keeps both halves of a bow tie, and the second keeps a loop that the ring goes round twice.
    return _joined([shapely.make_valid(polygon), polygon.buffer(0)])
