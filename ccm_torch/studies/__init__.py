"""What is asked for: settings, study files, sweeps and curves."""
