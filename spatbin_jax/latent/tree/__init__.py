"""One Gaussian model for large data, whose posterior is exact and costs nearly linear time."""
