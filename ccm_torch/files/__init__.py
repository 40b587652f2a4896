"""Users' arrays, logs and tables."""
