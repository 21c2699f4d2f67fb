from types import SimpleNamespace

from kalmesh.agentd.keys import CoordinatorKey
from kalmesh.agentd.protocol import Finish, Ping
from kalmesh.coordinator.record.facts import AgentFacts, Facts
from kalmesh.coordinator.runtime.roster import Roster
from kalmesh.coordinator.runtime.switchboard import Arrival
from kalmesh.coordinator.scenario.load import from_mapping
from tests.support.cli import ring_scenario


def test_a_retired_process_is_dismissed_only_once_it_has_a_successor():
    scenario, sent = from_mapping(ring_scenario(3)).scenario, []
    facts = Facts("12345678", "processes", None, True, False, 0.0, "0")
    facts.agents = {name: AgentFacts() for name in scenario.by_name}
    switchboard = SimpleNamespace(send=lambda connection, _, body: sent.append((connection, type(body))))
    roster = Roster(scenario, facts, CoordinatorKey("", "secret", {}), switchboard)

    def ping(incarnation):
        body = Ping(incarnation, 1, 0.0)
        return roster.register(Arrival("a0", incarnation.encode(), body, None), body, lambda: None)

    assert ping("old")
    roster.members["a0"].retire()
    assert not ping("old")
    assert not sent
    assert ping("new")
    assert not ping("old")
    assert sent == [(b"old", Finish)]
