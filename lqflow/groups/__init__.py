"""U(1) and SU(N): the Lie algebra and the Haar measure."""
