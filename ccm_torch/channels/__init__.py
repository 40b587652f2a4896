"""Where a study's true channels come from."""
