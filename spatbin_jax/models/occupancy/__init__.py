"""The occupancy model: presence, seen through repeat visits that can miss it."""
