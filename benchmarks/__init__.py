"""Measurements of Kalmesh, each run as `python -m benchmarks.NAME`."""
