"""Drawing on all devices, the Metropolis correction, and reweighting an ensemble."""
