"""The schema of a config, the presets and the shipped models."""
