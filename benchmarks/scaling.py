"""Each estimator with 5 agents and with 50: design time, tables, traffic and the coordinator's load."""

import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.common import cpu_so_far_s, ring, run_command, running, show, status_at
from kalmesh.coordinator.design.compiler import design
from kalmesh.coordinator.design.kinds import designer_of
from kalmesh.coordinator.scenario.load import from_mapping
from kalmesh.errors import InputError

SIZES, DESIGNED_TICKS = (5, 50), 100
STATIC = {"A": [1, 1, 1, 1], "Q": 0, "P0": 1}
POPULATION = {"states": ["x"], "actions": ["u"], "A": 0.9, "A_bar": 0.05, "B": 1, "C": 1, "Q": 1, "R": 1, "P0": 1}
TREE = {"topology": "tree"}
INSTANT = {"topology": "tree", "delay": 0}
SETTINGS: dict[str, dict[str, Any]] = {
    "optimal": {},
    "team": {},
    "team-scaled": {},
    "cikf": {},
    "odol": {"model": STATIC},
    "sdol": {"model": STATIC},
    "oedol": {"model": STATIC},
    "sedol": {"model": STATIC},
    "drls": {"model": STATIC},
    "fusion": {"network": {"topology": "star", "delay": 0}},
    "consensus": {"network": INSTANT},
    "deep-team": {"network": INSTANT},
    "mean-field": {"network": {"topology": "none"}},
}


def scenario_of(kind: str, agents: int, **run: Any) -> dict[str, Any]:
    """Four states, one channel each, on a binary tree unless the kind needs something else."""
    coupling = [{"between": [f"a{k}", f"a{(k - 1) // 2}"], "weight": 1} for k in range(1, agents)]
    estimator = {"kind": kind, "window": 20, "rounds": 5, "coupling": coupling}
    scenario = ring(agents, **run) | {"network": TREE, "estimator": estimator} | SETTINGS[kind]
    if kind in ("deep-team", "mean-field"):
        del scenario["model"]
        scenario["population"] = POPULATION | {"state_cost": 1, "action_cost": 1}
        scenario["agents"] = {name: {} for name in scenario["agents"]}
    return scenario


def measure() -> None:
    rows = []
    for kind in SETTINGS:
        designer_of(kind)  # so that its imports are not timed
        try:
            small, large = (_figures(kind, agents) for agents in SIZES)
        except InputError as refusal:
            print(f"{kind}: {refusal}")
            continue
        forms = ".2f", ",.0f", ",.0f", ",.0f"
        rows.append([kind, *(f"{a:{form}} → {b:{form}}" for a, b, form in zip(small, large, forms, strict=True))])
    show(["kind", f"design of {DESIGNED_TICKS} ticks, s", "tables, KiB", "numbers/tick", "coordinator µs/tick"], rows)


def _figures(kind: str, agents: int) -> tuple[float, float, float, float]:
    scenario = from_mapping(scenario_of(kind, agents, ticks=DESIGNED_TICKS)).scenario
    began = time.process_time()
    plan = design(scenario)
    return time.process_time() - began, plan.table_bytes / 1024, plan.numbers_per_tick, _coordinator_us(kind, agents)


def _coordinator_us(kind: str, agents: int) -> float:
    """At 20 Hz, where every agent reports every tick."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with running(run_command(scenario_of(kind, agents, ticks=DESIGNED_TICKS, period=0.05), folder)) as process:
            first = status_at(folder, 10, process)
            before = cpu_so_far_s(first["pid"])
            last = status_at(folder, 70, process)
            return 1e6 * (cpu_so_far_s(first["pid"]) - before) / (last["tick"] - first["tick"])
