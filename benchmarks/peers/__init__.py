"""The same ring on other transports. Each is `python -m benchmarks.peers.NAME PLAN TICKS` and prints JSON."""
