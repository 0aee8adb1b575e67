"""What surrounds a computation: devices, compiling, memory, progress and safe writing."""
