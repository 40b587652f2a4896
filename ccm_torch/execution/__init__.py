"""Where and when blocks run: folders, workers and Slurm. Nothing here knows of radio."""
