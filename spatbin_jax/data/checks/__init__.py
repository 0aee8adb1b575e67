"""What makes data doubtful, or unable to determine a model."""
