"""One fit for each of many responses, and their table, predictions and maps."""
