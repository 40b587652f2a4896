"""Monte-Carlo studies: settings, the loop, blocks on disk, workers, tables and plots."""
