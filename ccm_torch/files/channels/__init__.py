"""Users' channels, covariances and histories."""
