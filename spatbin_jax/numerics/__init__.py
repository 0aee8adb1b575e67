"""Special functions in JAX. No statistics of ours."""
