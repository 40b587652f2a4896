"""`posterior` and `tracker` on subband reports: a Gaussian process per delay tap."""
