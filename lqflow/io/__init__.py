"""Gauge files, model files and checkpoints."""
