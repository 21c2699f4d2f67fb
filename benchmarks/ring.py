"""CPU per agent and tick in lockstep, beside other transports.

Each figure is the CPU time of every process of a long run less that of a short one, so start-up cancels. The
contenders take turns, and ratios are formed within a round.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import numpy as np

import kalmesh
from benchmarks.common import cpu_seconds, ring, run_command, show, summary

ROUNDS = 15
AGENT_TICKS = 96_000
SHORT_TICKS = 200
# HELICS is given a shorter run.
SLOW_SHARE = 10

Run = Callable[[int], tuple[float, float]]  # from ticks to CPU seconds and ticks per second


def measure(sizes: tuple[int, ...] = (8, 32), rounds: int = ROUNDS) -> None:
    rows = []
    for agents in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            contenders = _contenders(agents, Path(scratch))
            turns = [{name: _cost(*each, agents) for name, each in contenders.items()} for _ in range(rounds)]
        for name in contenders:
            cpu = [turn["kalmesh"][0] / turn[name][0] for turn in turns]
            rate = median(turn["kalmesh"][1] / turn[name][1] for turn in turns)
            cpu_us, per_second = (median(turn[name][k] for turn in turns) for k in (0, 1))
            ratio = f"{median(cpu):.2f} ({min(cpu):.2f}-{max(cpu):.2f})"
            rows.append([str(agents), name, f"{cpu_us:,.0f}", f"{per_second:,.0f}", ratio, f"{rate:.2f}"])
    show(["agents", "transport", "CPU µs", "ticks/s", "our CPU ÷ its (range)", "our rate ÷ its"], rows, 2)


def _cost(run: Run, share: int, agents: int) -> tuple[float, float]:
    ticks = AGENT_TICKS // agents // share
    (short_s, _), (long_s, rate) = run(SHORT_TICKS), run(SHORT_TICKS + ticks)
    return 1e6 * (long_s - short_s) / (agents * ticks), rate


def _contenders(agents: int, folder: Path) -> dict[str, tuple[Run, int]]:
    plan = folder / "plan"
    kalmesh.design(ring(agents), out=plan)
    expected: dict[int, dict[str, np.ndarray]] = {}

    def ours(ticks: int) -> tuple[float, float]:
        # Designed beforehand, as the peers' plan is: the design's noise would not cancel.
        if not (own_plan := folder / f"{ticks}.plan").exists():
            kalmesh.design(ring(agents, ticks=ticks), out=own_plan)
        return cpu_seconds(run_command(own_plan, folder))[0], summary(folder)["ticks_per_second"]

    def peer(module: str, *more: str, launcher: tuple[str, ...] = ()) -> Run:
        def run(ticks: int) -> tuple[float, float]:
            command = [*launcher, sys.executable, "-m", f"benchmarks.peers.{module}", str(plan), str(ticks), *more]
            seconds, printed = cpu_seconds(command)
            results = json.loads(printed.splitlines()[-1])
            for result in (each for each in results if "last" in each):
                if ticks not in expected:
                    expected[ticks] = kalmesh.run(ring(agents, ticks=ticks)).estimates
                np.testing.assert_allclose(result["last"], expected[ticks][result["name"]][-1], rtol=1e-9)
            return seconds, ticks / max(result["seconds"] for result in results)

        return run

    contenders = {
        "kalmesh": (ours, 1),
        "bare pyzmq, ROUTER over TCP": (peer("bare", "router"), 1),
        "bare pyzmq, PULL over ipc": (peer("bare", "pull"), 1),
    }
    if find_spec("mpi4py") and shutil.which("mpiexec"):
        open_mpi = "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-n", str(agents)
        contenders["mpi4py"] = peer("mpi", launcher=("mpiexec", *open_mpi)), 1
    if find_spec("helics"):
        contenders["HELICS"] = peer("federation"), SLOW_SHARE
    if len(contenders) < 5:
        print("For every peer, install Open MPI and: pip install -e '.[peers]'")
    return contenders
