"""Precision, devices, hosts, memory and the compilation cache."""
