"""What is shown: statistics, tables and plots. Nothing here knows of radio."""
