"""A moving channel as a Gaussian process, sampled on the ports of the latest pilots."""
