"""The base station as users drive it: from their own simulator, or from a recorded log."""
