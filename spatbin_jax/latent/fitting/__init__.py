"""From a likelihood to an estimate and its uncertainty."""
