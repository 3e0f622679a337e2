"""Every sensor on the broker, or else the one service, as rows for the fleet page."""

from typing import Any

from ...config.settings import Settings
from ...services.connections.broker import Broker
from ...services.messages import OFFLINE, Kind
from ..sensor_view import STALE, printable, span
from ..watch.fleet import Fleet, Sensor
from ..watch.sources import follow_broker, follow_service
from .board import MOST_ALARMS

MOST_SENSORS = 2000


class Roster:
    def __init__(self, settings: Settings) -> None:
        self.fleet = Fleet(MOST_SENSORS)
        self._settings = settings
        self._source = settings.zmq.publish

    async def follow(self) -> None:
        if not self._settings.mqtt.url:
            return await follow_service(self._source, self.fleet)
        try:
            broker = Broker.from_settings(self._settings.mqtt)
        except ValueError as error:
            # A service's own file may name credentials that only it can read.
            self._source, self.fleet.trouble = "the broker", str(error)
            return
        self._source = str(broker)
        await follow_broker(broker, self.fleet, [Kind.STATUS])

    def table(self, now_s: float) -> dict[str, Any]:
        """Return a row for each sensor, those that need attention first."""
        rows = [_row(sensor, now_s) for sensor in self.fleet.sensors.values()]
        return {
            "source": self._source,
            "trouble": self.fleet.trouble and printable(self.fleet.trouble),
            "rows": sorted(rows, key=lambda row: (row["sound"], row["sensor"])),
        }


def _row(sensor: Sensor, now_s: float) -> dict[str, Any]:
    status, state = sensor.status, sensor.state(now_s)
    notes, reading = status.alarms[:MOST_ALARMS], status.reading
    live = state not in (OFFLINE, STALE)
    if state == OFFLINE:
        notes, reading = [status.reason or OFFLINE], None
    elif state == STALE:
        notes, reading = [f"silent for {span(now_s - sensor.heard_s)}, was {status.state}"], None
    return {
        "sensor": sensor.name,
        "state": printable(state, 30),
        "sound": bool(reading) and not notes,
        "simulated": status.simulated,
        "reading": reading,
        "estimate": status.estimate if live and not reading else None,
        "notes": [printable(note) for note in notes],
    }
