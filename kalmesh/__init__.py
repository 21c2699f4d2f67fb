"""Distributed state estimation in sensor networks."""
