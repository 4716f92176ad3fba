"""Markov kernels: their contract, the heatbath and HMC."""
