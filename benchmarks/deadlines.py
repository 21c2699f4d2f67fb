"""The share of messages that are late in real time, beside bare pyzmq with the same deadline."""

import json
import sys
import tempfile
from pathlib import Path

import kalmesh
from benchmarks.common import cpu_seconds, ring, run_command, show, summary

SECONDS, ROUNDS = 10, 3


def measure() -> None:
    rows = []
    for agents, hertz in ((8, 100), (50, 20)):
        ticks, ours, bare = SECONDS * hertz, [], []
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            kalmesh.design(ring(agents), out=folder / "plan")
            peer = [sys.executable, "-m", "benchmarks.peers.bare", str(folder / "plan"), str(ticks), "router"]
            for _ in range(ROUNDS):
                cpu_seconds(run_command(ring(agents, ticks=ticks, period=1 / hertz), folder))
                done = summary(folder)["agents"].values()
                ours.append(sum(each["missed_messages"] for each in done) / sum(each["messages_sent"] for each in done))
                results = json.loads(cpu_seconds([*peer, str(1 / hertz)])[1])
                bare.append(sum(each["late"] for each in results) / sum(each["messages"] for each in results))
        rows.append([f"{agents} at {hertz} Hz", *(", ".join(f"{x:.2%}" for x in each) for each in (ours, bare))])
    show(["agents", f"kalmesh, {ROUNDS} runs of {SECONDS} s", "bare pyzmq"], rows)
