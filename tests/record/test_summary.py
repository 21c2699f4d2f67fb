import numpy as np
import pytest

import kalmesh
from tests.support.cli import ring_scenario


def with_gates(data, sigmas=4.5):
    return data | {"agents": {name: agent | {"gate": sigmas} for name, agent in data["agents"].items()}}


def test_a_long_simulation_is_consistent_and_summed_rightly():
    result = kalmesh.run(ring_scenario(4, ticks=5_000, seed=3))
    assert not result.summary["warnings"]
    for name, agent in result.summary["agents"].items():
        assert agent["estimates"] == 5_000
        assert agent["nees"] == pytest.approx(1, abs=0.08)
        assert agent["nis"] == pytest.approx(1, abs=0.06)
        assert agent["rmse"] == pytest.approx(np.sqrt(np.mean((result.truth - result.estimates[name]) ** 2)))
        assert agent["predicted_rmse"] == pytest.approx(np.sqrt(np.mean(result.std[name] ** 2)))


def test_nees_leaves_out_what_is_known_exactly():
    model = {"A": [0.9, 1.0], "Q": [1, 0], "P0": [1, 0]}
    result = kalmesh.run({"model": model, "agents": {"a": {"C": [[1, 1]], "R": 1}}, "run": {"ticks": 3_000}})
    assert result.summary["agents"]["a"]["nees"] == pytest.approx(1, abs=0.1)


def test_each_estimate_says_whether_it_had_all_its_inputs():
    faults = [
        {"kind": "outage", "agent": "a0", "from": 5, "until": 7},
        {"kind": "drop", "link": ["a1", "a2"], "one_way": True, "from": 10, "until": 13},
    ]
    result = kalmesh.run(ring_scenario(4, faults, ticks=20))
    incomplete = {name: np.flatnonzero(~flags).tolist() for name, flags in result.complete.items()}
    assert incomplete == {"a0": [5, 6], "a1": [], "a2": [11, 12, 13], "a3": []}
    agents = result.summary["agents"]
    assert (agents["a0"]["missing_readings"], agents["a2"]["missed_messages"]) == (2, 3)


SPIKES = {"kind": "spike", "agent": "a1", "size": 100, "probability": 0.03}


@pytest.mark.parametrize("gated", [False, True])
def test_stuck_and_spiking_sensors_are_named_and_no_others(gated):
    data = ring_scenario(6, [SPIKES, {"kind": "stuck", "agent": "a4", "from": 500, "until": 540}], ticks=1_000)
    agents = kalmesh.run(with_gates(data) if gated else data).summary["agents"]
    named = {name: agent["suspect"].split(":")[0] for name, agent in agents.items() if agent["suspect"]}
    assert named == {"a1": "spikes", "a4": "looks stuck"}


def test_a_gate_keeps_spikes_out_of_every_agents_error():
    clean, spiked = ring_scenario(4, ticks=3_000), ring_scenario(4, [SPIKES], ticks=3_000)
    usual, gated, bare = (kalmesh.run(data).summary["agents"] for data in (clean, with_gates(spiked), spiked))
    assert gated["a1"]["rejected_readings"] == pytest.approx(90, abs=30)
    for name in usual:
        assert gated[name]["rmse"] < 1.1 * usual[name]["rmse"] < bare[name]["rmse"] / 2


def test_a_gate_gives_way_to_a_real_jump():
    readings = np.concatenate([np.zeros(50), np.full(60, 500.0)])[:, None]
    data = {"model": {"states": ["x"], "A": 1, "Q": 0.1, "P0": 1}, "agents": {"a": {"C": 1, "R": 1}}}
    result = kalmesh.run(with_gates(data) | {"readings": readings})
    assert result.estimates["a"][[54, -1], 0] == pytest.approx([0, 500], abs=0.01)
    assert result.summary["agents"]["a"]["rejected_readings"] == 5


def test_more_loss_than_was_designed_for_gets_a_warning():
    data = ring_scenario(4, [{"kind": "outage", "agent": "a2", "probability": 0.4}], ticks=1_000)
    (warning,) = kalmesh.run(data).summary["warnings"]
    assert warning.startswith("a2 lacked")
    data["agents"]["a2"]["availability"] = 0.6
    assert not kalmesh.run(data).summary["warnings"]


def test_a_faults_error_is_split_into_before_during_and_after():
    result = kalmesh.run(
        ring_scenario(4, [{"kind": "bias", "agent": "a0", "size": 30, "from": 300, "until": 400}], ticks=700)
    )
    squares = np.mean([(result.truth - x) ** 2 for x in result.estimates.values()], axis=(0, 2))
    (fault,) = result.summary["faults"]
    for when, ticks in {"before": slice(100, 300), "during": slice(300, 400), "after": slice(400, 600)}.items():
        assert fault[f"rmse_{when}"] == pytest.approx(np.sqrt(squares[ticks].mean()))
    assert 10 < fault["recovery_ticks"] < 80
