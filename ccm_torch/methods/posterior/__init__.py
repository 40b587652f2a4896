"""The posterior of a low-rank channel, sampled by Hamiltonian Monte Carlo."""
