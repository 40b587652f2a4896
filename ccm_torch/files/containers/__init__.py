"""File formats, read into arrays or rows of text. Nothing here knows what they mean."""
