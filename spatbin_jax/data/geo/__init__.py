"""Reference systems, rasters and polygons."""
