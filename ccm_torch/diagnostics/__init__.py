"""Checks of correctness and of speed that users can run on their own hardware."""
