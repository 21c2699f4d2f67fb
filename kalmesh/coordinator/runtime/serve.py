"""The coordinator's whole job, for a folder that holds a record: new, or left by an earlier coordinator."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from kalmesh.agentd.keys import CoordinatorKey, coordinator_key_path, read_key
from kalmesh.agentd.protocol import Finish
from kalmesh.coordinator.record.store import Record
from kalmesh.coordinator.record.summary import SUMMARY_NAME, write_summary
from kalmesh.coordinator.runtime.desk import Desk
from kalmesh.coordinator.runtime.lockstep import LockstepPace
from kalmesh.coordinator.runtime.mailbox import Mailbox, Message
from kalmesh.coordinator.runtime.realtime import RealTimePace
from kalmesh.coordinator.runtime.session import Session
from kalmesh.coordinator.runtime.signals import Signals, check_possible
from kalmesh.coordinator.runtime.stopping import Stopped
from kalmesh.coordinator.runtime.switchboard import Switchboard
from kalmesh.coordinator.scenario.readings import Readings
from kalmesh.deploy.keys import make_keys
from kalmesh.errors import InputError, KalmeshError, os_errors_explained

INTERRUPTED = 130
_FAREWELL_S = 5.0
_HURRIED_FAREWELL_S = 1.0


@dataclass(frozen=True)
class Serving:
    folder: Path
    keys: Path  # the coordinator's key file, or the folder of keys
    address: str
    timeout_s: float
    operated: bool  # someone reads the folder's signals, and kills and restarts agents
    on_listening: Callable[[str], None] = lambda _: None
    watch: Callable[[Message], None] = lambda _: None


def check_address(address: str) -> None:
    """Fail before a record is made, rather than leave one that blocks the next try."""
    Switchboard(CoordinatorKey("0" * 40, "0" * 40, {}), address, "").close()


def provide_keys(folder: Path, renew: bool) -> None:
    if renew or not coordinator_key_path(folder / "keys").exists():
        with Record(folder) as record:
            make_keys(folder / "keys", record.scenario.by_name)


def serve(serving: Serving) -> int:
    """Returns 0, or INTERRUPTED after SIGINT, SIGTERM or a request to stop. Call it on the main thread."""
    mailbox = Mailbox(serving.folder)
    key = read_key(CoordinatorKey, coordinator_key_path(serving.keys) if serving.keys.is_dir() else serving.keys)
    with os_errors_explained(), mailbox.claimed(), Record(serving.folder, writable=True) as record:
        facts, scenario = record.facts, record.scenario
        if facts.state == "finished":
            raise InputError(f"{serving.folder}: this run is finished, so there is nothing to resume.")
        if keyless := [name for name in scenario.by_name if name not in key.agents]:
            raise InputError(f"{serving.keys}: there is no key for {keyless[0]}. These keys are for another scenario.")
        for fault in facts.faults:
            check_possible(fault, serving.operated)
        key = CoordinatorKey(key.public, key.secret, {name: key.agents[name] for name in scenario.by_name})
        readings = Readings(scenario.channels, mailbox.readings) if facts.has_log else None
        with closing(Switchboard(key, serving.address, facts.run)) as switchboard:
            session = Session(record, readings, key, switchboard)
            serving.on_listening(switchboard.address)
            _conduct(session, mailbox, serving, switchboard.address)
        if facts.state == "finished":
            mailbox.readings.unlink(missing_ok=True)
    return 0 if facts.state == "finished" else INTERRUPTED


def serve_for_launcher(arguments: Sequence[str]) -> int:
    folder, keys, address, timeout_s = arguments
    return serve(Serving(Path(folder), Path(keys), address, float(timeout_s), operated=True))


def _conduct(session: Session, mailbox: Mailbox, serving: Serving, address: str) -> None:
    facts = session.facts
    signals = Signals(session, mailbox, serving.operated)
    pace = (RealTimePace if facts.period_s else LockstepPace)(session, signals, serving.timeout_s)
    desk = Desk(session, pace, mailbox, serving.operated, address)
    session.chores = lambda: serving.watch(desk.attend())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: setattr(session, "stop_requested", True))
    if facts.start_unix is None and facts.end_unix:  # an earlier try gave up before tick 0
        facts.launched_unix = time.time()
    facts.state, facts.error, facts.end_unix = "waiting", None, None
    (serving.folder / SUMMARY_NAME).unlink(missing_ok=True)
    try:
        pace.start()
        pace.run()
        facts.state = "finished"
    except Stopped:
        facts.state = "interrupted"
    except KalmeshError as problem:
        facts.state, facts.error = "failed", str(problem)
        raise
    finally:
        # After any other failure, such as a full disk, the agents run on and wait for `serve --resume`.
        if facts.state in ("finished", "interrupted", "failed"):
            _finish(session, desk)


def _finish(session: Session, desk: Desk) -> None:
    facts = session.facts
    facts.end_unix, session.finishing = time.time(), True
    expected = [member for member in session.roster if member.connection and member.facts.held != "pause"]
    for member in session.roster:
        session.roster.send(member, Finish(facts.error and f"the run has failed: {facts.error}"))
    patience_s = _FAREWELL_S if facts.state == "finished" else _HURRIED_FAREWELL_S
    session.wait(lambda: not any(member.ping for member in expected), patience_s, poll_s=0.01)
    session.commit()
    write_summary(session.record.folder, desk.summary())
    desk.publish()
