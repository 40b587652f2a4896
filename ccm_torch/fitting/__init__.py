"""`ccm fit`: the constants of `posterior` and `tracker`, fitted to a site's own channels."""
