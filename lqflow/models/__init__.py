"""Priors, and a flow together with its two ends."""
