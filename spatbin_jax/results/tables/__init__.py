"""What was fitted, as tables."""
