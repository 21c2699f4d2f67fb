"""Many agents on one host: time to tick 0, memory, and CPU while idle."""

import tempfile
import time
from pathlib import Path
from statistics import mean

from benchmarks.common import PATIENCE_S, cpu_so_far_s, memory_mib, ring, run_command, running, show, status_at, summary

IDLE_S = 5.0


def measure() -> None:
    rows = []
    for agents, topology, ticks in ((50, "ring", 4_000), (250, "tree", 1_500)):
        scenario = ring(agents, ticks=ticks) | {"network": {"topology": topology}}
        with tempfile.TemporaryDirectory() as scratch, running(run_command(scenario, Path(scratch))) as process:
            status = status_at(Path(scratch), 500, process)
            sizes = [memory_mib(agent["pid"]) for agent in status["agents"].values()]
            process.wait(PATIENCE_S)
            done = summary(Path(scratch))
        estimates = sum(agent["estimates"] for agent in done["agents"].values())
        figures = done["design_seconds"], done["start_seconds"], mean(sizes), max(sizes)
        rows.append([f"{agents}, {topology}", *(f"{x:.1f}" for x in figures), f"{estimates:,} of {agents * ticks:,}"])
    show(["agents", "design s", "launch to tick 0 s", "mean PSS MiB", "largest", "estimates"], rows)
    print(f"\nAn agent between ticks 30 s apart uses {_idle_share():.2%} of a core.")


def _idle_share() -> float:
    with tempfile.TemporaryDirectory() as scratch, running(run_command(ring(4, period=30), Path(scratch))) as process:
        pids = [agent["pid"] for agent in status_at(Path(scratch), 0, process)["agents"].values()]
        time.sleep(1)
        before = sum(map(cpu_so_far_s, pids))
        time.sleep(IDLE_S)
        return (sum(map(cpu_so_far_s, pids)) - before) / (IDLE_S * len(pids))
