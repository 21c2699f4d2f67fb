"""Messages from neighbours: checked as they arrive, and kept until their tick."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field

from msgpack import UnpackException, unpackb

from kalmesh.agentd.filter import Assignment
from kalmesh.agentd.protocol import HELLO_SLOT, VERSION, Refused

# No honest neighbour is further ahead: the coordinator feeds a lockstep run far less.
LONGEST_LEAD_TICKS = 4_096
_PARKED_MESSAGES = 1_024
_PARKED_BYTES = 16 << 20
_UNREADABLE = (ValueError, TypeError, UnpackException)
_FIELDS = (int, str, str, int, int, int)


@dataclass(slots=True, eq=False)
class Inlet:
    """The messages for one port. A payload of None is the sender's word that none will come."""

    sender: str
    delay: int
    size_bytes: int
    passed: int  # messages sent up to this tick are no longer wanted
    since: float = 0  # nor are any from before this one
    newest: int = -1
    misses: int = 0  # since anything last came
    queue: dict[int, bytes | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Greeting:
    incarnation: bytes
    tick: int  # the sender has finished every earlier one
    heard_at: float


class Inbox:
    """Has no socket: give it each frame, with the name that the frame's connection has proved."""

    def __init__(self, run: str, counts: Counter[str]) -> None:
        self._run, self._counts = run, counts
        self._inlets: dict[tuple[int, str, str, int, int], Inlet] = {}
        self._parked: deque[tuple[bytes, str]] = deque()  # of a plan or tick that we may be about to hear of
        self._parked_bytes = 0
        self.greetings: dict[str, Greeting] = {}

    def expect(self, assignment: Assignment, tick: int) -> list[Inlet]:
        """Open the inlets of a table that will run from `tick`, and return them in its order."""
        inlets = []
        for port in assignment.table.inlets:
            key, passed = (VERSION, self._run, port.peer, assignment.epoch, port.slot), tick - port.delay - 1
            inlet = self._inlets.setdefault(key, Inlet(port.peer, port.delay, 8 * port.span.size, passed))
            inlet.passed = max(inlet.passed, passed)
            inlet.queue = {sent: payload for sent, payload in inlet.queue.items() if sent > passed}
            inlets.append(inlet)
        self._inlets = {key: inlet for key, inlet in self._inlets.items() if key[3] >= assignment.epoch}
        parked, self._parked, self._parked_bytes = self._parked, deque(), 0
        for data, proven in parked:
            self.admit(data, proven)
        return inlets

    def admit(self, data: bytes, proven: str) -> None:
        # The usual message takes this short path. Whatever it does not accept is examined in full.
        try:
            version, run, sender, epoch, slot, sent, payload = unpackb(data)
            inlet = self._inlets[version, run, sender, epoch, slot]
            if (
                sender == proven
                and type(sent) is int
                and type(payload) is bytes
                and len(payload) == inlet.size_bytes
                and inlet.newest < sent
                and 0 < sent - inlet.passed <= LONGEST_LEAD_TICKS
            ):
                inlet.queue[sent] = payload
                inlet.newest = sent
                inlet.misses = 0
                return
        except (*_UNREADABLE, KeyError):
            pass
        try:
            self._examine(data, proven)
        except Refused as refusal:
            self._counts[refusal.args[0]] += 1

    def _examine(self, data: bytes, proven: str) -> None:
        sender, epoch, slot, sent, payload = self._open(data, proven)
        if slot == HELLO_SLOT and payload is not None:
            self.greetings[sender] = Greeting(payload, sent, time.monotonic())
            for each in self._inlets.values():
                if each.sender == sender:
                    each.misses = 0
            return
        inlet = self._inlets.get((VERSION, self._run, sender, epoch, slot))
        if inlet is None or sent - inlet.passed > LONGEST_LEAD_TICKS:
            self._park(data, proven)
            return
        if payload is not None and len(payload) != inlet.size_bytes:
            raise Refused("refused_truncated" if len(payload) < inlet.size_bytes else "refused_oversized")
        inlet.misses = 0
        if payload is None:
            if sent > inlet.passed:
                inlet.queue.setdefault(sent, None)
                inlet.newest = max(inlet.newest, sent)
        elif sent in inlet.queue:
            raise Refused("late_messages" if inlet.queue[sent] is None else "duplicate_messages")
        elif sent <= inlet.passed:
            again, inlet.newest = sent == inlet.newest, max(inlet.newest, sent)
            raise Refused("duplicate_messages" if again else "late_messages")
        else:
            inlet.queue[sent] = payload

    def _open(self, data: bytes, proven: str) -> tuple[str, int, int, int, bytes | None]:
        try:
            message = unpackb(data)
        except _UNREADABLE:
            raise Refused("refused_malformed") from None
        if type(message) is not list or not message:
            raise Refused("refused_malformed")
        if type(message[0]) is int and message[0] != VERSION:
            raise Refused("refused_version")
        if tuple(map(type, message)) not in ((*_FIELDS, bytes), (*_FIELDS, type(None))):
            raise Refused("refused_malformed")
        _, run, sender, epoch, slot, sent, payload = message
        if sender != proven:
            raise Refused("refused_impostor")
        if run != self._run:
            raise Refused("refused_other_run")
        return sender, epoch, slot, sent, payload

    def _park(self, data: bytes, proven: str) -> None:
        self._parked.append((data, proven))
        self._parked_bytes += len(data)
        while len(self._parked) > _PARKED_MESSAGES or self._parked_bytes > _PARKED_BYTES:
            self._parked_bytes -= len(self._parked.popleft()[0])
            self._counts["stray_messages"] += 1
