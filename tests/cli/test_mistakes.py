import kalmesh as api
from tests.support.cli import kalmesh, ring_scenario, write_scenario


def test_check_counts_in_the_singular_and_warns_of_a_source_without_a_period(tmp_path):
    agents = {"a": {"C": 1, "R": 1, "source": "udp://127.0.0.1:9"}}
    scenario = write_scenario(tmp_path, {"model": {"A": 0.9, "Q": 1, "P0": 1}, "agents": agents})
    said = kalmesh("check", scenario).stdout
    assert "1 state, 1 agent, 0 one-way links" in said
    assert "warning: Agent a has a live source" in said
    assert not api.check(scenario, overrides=["run.period=1s"])


def test_example_makes_no_folder_of_a_file_name(tmp_path):
    assert "give a folder" in kalmesh("example", "tracking", tmp_path / "mine.yaml", status=2).stderr
    assert not any(tmp_path.iterdir())


def test_replay_neither_outruns_its_record_nor_writes_over_one(tmp_path):
    api.run(ring_scenario(ticks=10), out=tmp_path)
    for ticks in ("11", "null"):
        assert "10 ticks and no more" in kalmesh("replay", tmp_path, "--set", f"run.ticks={ticks}", status=2).stderr
    assert "not empty" in kalmesh("replay", tmp_path, "--set", "run.ticks=5", "--out", tmp_path, status=2).stderr
