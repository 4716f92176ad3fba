"""The spectral transform: splines on the eigenvalues of a loop."""
