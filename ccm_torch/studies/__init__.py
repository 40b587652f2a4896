"""Monte-Carlo studies: settings, the loop, result folders, workers, tables and plots."""
