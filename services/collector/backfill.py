"""The collector's side of gap filling.

Each sensor that is heard is asked now and then which readings its archive has, and then for those
that the store lacks. That also finds the ends of runs, and whole runs, that the broker lost. A
sensor has one request open at a time, and is not asked again about what has been settled.
"""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from ...storage.collection.interface import FleetStore, RunKey
from . import exchange
from .exchange import ReadingsReply, ReadingsRequest, Reply, Request, RunsReply, RunsRequest
from .intake import Intake
from .shortfall import Shortfall

SURVEY_S = 30.0
ANSWER_S = 10.0
# Requests that one step makes at most, so that the replies fit beside the live readings.
_SURVEYS_A_STEP = 100
_FETCHES_A_STEP = 10
_GAPS_A_SURVEY = 100
_MOST_SENSORS = 20_000


@dataclass(slots=True)
class _Sensor:
    due_s: float = 0.0
    heard: bool = True
    settled: tuple[str, int] | None = None
    """A run and a `seq`, up to which the store has all that the archive can give"""
    goal: tuple[str, int] | None = None
    """What is settled once the gaps are filled"""
    gaps: deque[tuple[str, int, int]] = field(default_factory=deque)
    more: bool = False
    """Whether the last survey was cut short"""
    request: Request | None = None
    reply: Reply | None = None


class Backfill:
    def __init__(self, store: FleetStore, intake: Intake, shortfall: Shortfall) -> None:
        self._store, self._intake, self._shortfall = store, intake, shortfall
        self._sensors: dict[str, _Sensor] = {}

    def hear(self, name: str) -> None:
        if sensor := self._sensors.get(name):
            sensor.heard = True
        elif len(self._sensors) < _MOST_SENSORS:
            self._sensors[name] = _Sensor()

    def forget(self, name: str) -> None:
        """Begin anew with a sensor at its next survey, since the store has lost some of it."""
        if sensor := self._sensors.get(name):
            self._sensors[name] = _Sensor(sensor.due_s)

    def take_reply(self, name: str, body: bytes) -> None:
        """Take a reply, or raise ValueError. One to another collector's request is passed over."""
        reply = exchange.REPLY.validate_json(body)
        sensor = self._sensors.get(name)
        request = sensor and not sensor.reply and sensor.request
        if not (sensor and request and (request.id, request.kind) == (reply.id, reply.kind)):
            return
        if isinstance(reply, ReadingsReply) and isinstance(request, ReadingsRequest):
            self._intake.take(RunKey(name, request.run), reply.readings, reply.simulated)
            self._shortfall.filling(name)
        sensor.reply = reply

    def step(self, now_s: float, publish: Callable[[str, bytes], None]) -> None:
        """Act on the replies and make the next requests. All that has come must be stored."""
        room = {"runs": _SURVEYS_A_STEP, "readings": _FETCHES_A_STEP}
        for name, sensor in list(self._sensors.items()):
            if sensor.reply:
                self._digest(name, sensor, sensor.reply, now_s)
            if now_s < sensor.due_s:
                continue
            if sensor.request:  # Unanswered, so what it asked for may be gone.
                sensor.request = None
                sensor.gaps.clear()
            if not (sensor.gaps or sensor.heard):
                if now_s > sensor.due_s + 100 * SURVEY_S:
                    del self._sensors[name]
            elif room[kind := "readings" if sensor.gaps else "runs"]:
                room[kind] -= 1
                sensor.request = request = _next_request(sensor)
                sensor.due_s, sensor.heard = now_s + ANSWER_S, False
                self._sensors[name] = self._sensors.pop(name)  # To the back of the line.
                publish(exchange.request_topic(name), request.model_dump_json().encode())

    def _digest(self, name: str, sensor: _Sensor, reply: Reply, now_s: float) -> None:
        if isinstance(reply, RunsReply):
            self._find_gaps(name, sensor, reply)
        else:
            run, first, last = sensor.gaps.popleft()
            if first <= reply.last < last:
                sensor.gaps.appendleft((run, reply.last + 1, last))
        sensor.request = sensor.reply = None
        sensor.heard |= sensor.more
        if not sensor.gaps:
            sensor.settled = sensor.goal
        sensor.due_s = now_s if sensor.gaps or sensor.more else now_s + SURVEY_S

    def _find_gaps(self, name: str, sensor: _Sensor, reply: RunsReply) -> None:
        held = self._store.held([RunKey(name, run) for run, _, _ in reply.runs])
        sensor.goal, sensor.more = sensor.settled, len(reply.runs) == exchange.MOST_RUNS
        for run, first, last in reply.runs:
            self._shortfall.expect(RunKey(name, run), last)
            if sensor.settled and run == sensor.settled[0]:
                first = max(first, sensor.settled[1] + 1)
            for low, high in held[RunKey(name, run)].gaps(first, last):
                # Close gaps share a request, since repeats cost less than round trips.
                before = sensor.gaps[-1] if sensor.gaps else None
                if before and before[0] == run and high - before[1] < exchange.MOST_ESTIMATES:
                    sensor.gaps[-1] = run, before[1], high
                elif len(sensor.gaps) < _GAPS_A_SURVEY:
                    sensor.gaps.append((run, low, high))
                else:
                    sensor.goal, sensor.more = (run, low - 1), True
                    return
            sensor.goal = run, last


def _next_request(sensor: _Sensor) -> Request:
    number = random.getrandbits(52)
    if not sensor.gaps:
        return RunsRequest(id=number, start=sensor.settled and sensor.settled[0])
    run, first, last = sensor.gaps[0]
    return ReadingsRequest(id=number, run=run, first=first, last=last, estimates=True)
