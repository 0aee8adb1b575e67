"""From a file or any kind of frame to a pandas frame."""
