"""What every sampling method shares: the likelihood, the sampler, the bound and the pilots."""
