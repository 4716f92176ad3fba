"""Gauge files of other codes. All of it is NumPy, and works on one time slice at a time."""
