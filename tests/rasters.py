"""Small GeoTIFFs and polygons for the tests."""

import geopandas
import numpy as np
import shapely

from spatbin_jax.data.reading.rasters import gdal

UTM = "EPSG:32631"


def write_raster(path, values, left=0.0, top=10.0, cell=1.0, crs=None, transform=None, palette=None, **options):
    """`options` are the creation's `nodata`, and attributes such as `scales`."""
    bands = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with gdal() as rasterio:
        place = {"transform": rasterio.Affine(*transform or (cell, 0, left, 0, -cell, top)), "crs": crs}
        with rasterio.open(
            path, "w", "GTiff", dtype=bands.dtype, nodata=options.pop("nodata", None), **shape, **place
        ) as file:
            file.write(bands)
            if palette:
                file.write_colormap(1, palette)
            for name, value in options.items():
                setattr(file, name, value)
    return str(path)


def read_bands(path):
    """The bands by name, and the file's profile."""
    with gdal() as rasterio, rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True)), dict(file.profile)


def centres(shape, left=0.0, top=10.0, cell=1.0):
    rows, columns = np.indices(shape)
    return left + cell * (columns + 0.5), top - cell * (rows + 0.5)


def polygons(crs=None, **shapes):
    """Each is a shape, or the bounds of a box."""
    made = [shapely.box(*one) if isinstance(one, tuple) else one for one in shapes.values()]
    return geopandas.GeoDataFrame({"name": list(shapes)}, geometry=made, crs=crs)
