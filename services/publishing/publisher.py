"""Turn the controller's reports into messages, and hand each to every output."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace

from ...config.settings import Settings
from ...controller.reports import Calibrated, Event, Readings, Report, StateChange
from ...controller.states import State
from ...dsp.filters.decimate import Interval
from ...dsp.filters.field import FieldFilter
from ..messages import OFFLINE, Encoder, Kind
from ..outputs.interface import Alarming, Output
from .clock import UnixClock
from .freshness import Freshness
from .gaps import GapMonitor
from .shown_state import ShownState, field_state

# ZeroMQ bounds its queues in messages, so only a bound on their size bounds memory: 20 kB each.
MAX_SAMPLES = 500


class Publisher:
    def __init__(
        self,
        settings: Settings,
        clock: UnixClock,
        encoder: Encoder,
        outputs: Mapping[str, Output],
        simulated: Callable[[], bool] = lambda: True,
    ) -> None:
        """`simulated` is asked for each message, since an instrument may know only once open."""
        self._simulated = simulated
        self._clock = clock
        self._encoder = encoder
        self._outputs = outputs
        self._filter: FieldFilter[State] = FieldFilter(
            settings.output.rate_hz, settings.lock.max_sigma_nt
        )
        self._started_s = clock.instrument_now()
        self._shown = ShownState()
        self._freshness = Freshness(settings.output.rate_hz, self._started_s)
        self._gaps = GapMonitor(settings.output.rate_hz)
        self._starved = False
        self._latest: Readings | None = None
        self._calibration: dict[str, object] | None = None
        self._trace: dict[str, object] = {}
        self._calibrations = 0
        self.hold = settings.servo.hold

    def report(self, report: Report) -> None:
        """Publish what follows from a report."""
        if isinstance(report, Readings) and (step_s := self._clock.follow(report.dt_s / 2)):
            self.flush()  # No reading may mix samples from before and after.
            self.report(
                Event(report.time_s, "clock_step", f"the system clock moved {step_s:+.3f} s")
            )
        time_s = self._clock.unix(report.time_s)
        match report:
            case Readings():
                if not self._shown.paused:  # A status that says `locked` gives the locked drive.
                    self._latest = report
                self._send_samples(time_s, report)
                self._send_fields(self._decimate(time_s, report))
                if self._shown.advance(report.time_s + report.dt_s * len(report.field_nt)):
                    self.send_status()
            case Calibrated():
                figures = {key: value for key, value in asdict(report).items() if key != "time_s"}
                self._trace = {"trace": figures.pop("trace")}  # Too large for every status.
                self._calibration = {"time": time_s, **figures}
                self._calibrations += 1
                self._send(Kind.CALIBRATION, self._calibration | self._trace)
            case Event():
                self._send(
                    Kind.EVENT, {"time": time_s, "name": report.name, "reason": report.reason}
                )
            case StateChange():
                if self._shown.enter(report.state, report.time_s):
                    self.send_status()

    def send_status(self) -> None:
        self._shown.advance(now_s := self._clock.instrument_now())
        told, self._starved = self._starved, bool(alarm := self._freshness.alarm(now_s))
        if alarm and not told:
            self.report(Event(now_s, "no_valid_reading", alarm))
        self._send(Kind.STATUS, self._status())

    def snapshot(self) -> dict[str, object]:
        """Return the status without publishing it, and so without a `seq`."""
        whole = {"calibration": self._calibration and self._calibration | self._trace}
        return {"sensor": self._encoder.sensor, "run": self._encoder.run, **self._status(), **whole}

    def flush(self) -> None:
        """Publish the readings that the anti-alias filter still holds."""
        self._send_fields(self._filter.flush())

    def finish(self, reason: str) -> None:
        """End every output with an `offline` status."""
        self._latest = None
        ended = {"state": OFFLINE, "reading": None, "estimate": None, "reason": reason}
        last = self._encoder.encode(Kind.STATUS, self._status() | ended)
        for output in self._outputs.values():
            output.finish(last)

    def _status(self) -> dict[str, object]:
        now_s, latest = self._clock.instrument_now(), self._latest
        alarming = (output for output in self._outputs.values() if isinstance(output, Alarming))
        alarms = [self._freshness.alarm(now_s), *(a for each in alarming for a in each.alarms())]
        return {
            "time": self._clock.unix(now_s),
            "state": self._shown.state,
            "simulated": self._simulated(),
            "reading": self._freshness.reading(self._shown.state, now_s),
            "estimate": self._freshness.estimate(self._shown.state, now_s),
            "readings": self._encoder.count(Kind.FIELD),
            "uptime_s": now_s - self._started_s,
            "instrument_s": now_s,
            "hold": self.hold,
            "pwm_hz": latest and latest.drive.pwm_hz,
            "duty": latest and latest.drive.duty,
            "pump_v": latest and latest.drive.pump_v,
            "signal_v": latest and latest.signal_v,
            "conditions": latest and latest.conditions and asdict(latest.conditions),
            "dropped": {name: output.dropped for name, output in self._outputs.items()},
            "alarms": [alarm for alarm in alarms if alarm],
            "calibrations": self._calibrations,
            # ZeroMQ retains nothing, and sending the message again would repeat its `seq`.
            "calibration": self._calibration,
        }

    def _send_samples(self, time_s: float, readings: Readings) -> None:
        sigma_nt = readings.sigma_nt
        for start in range(0, len(sigma_nt), MAX_SAMPLES):
            part = slice(start, start + MAX_SAMPLES)
            content = {
                "time": time_s + start * readings.dt_s,
                "dt_s": readings.dt_s,
                "state": readings.state,
                "field_nt": readings.field_nt[part].tolist(),
                "sigma_nt": sigma_nt[part].tolist(),
            }
            self._send(Kind.SAMPLES, content)

    def _decimate(self, time_s: float, readings: Readings) -> list[Interval]:
        intervals = []
        for series in readings.series:
            dated = replace(series, time_s=series.time_s - readings.time_s + time_s)
            intervals += self._filter.push(dated, readings.state)
        return intervals

    def _send_fields(self, intervals: Iterable[Interval]) -> None:
        for interval in intervals:
            self._freshness.take(interval, self._clock.instrument_now())
            content = {
                "time": interval.time_s,
                "field_nt": interval.field_nt,
                "sigma_nt": interval.sigma_nt,
                "valid": bool(interval.valid),
                "state": field_state(interval.valid, interval.label),
                "simulated": self._simulated(),
                "estimate_nt": interval.estimate_nt,
                "noise_nt": interval.noise_nt,
                "offset_sigma_nt": interval.offset_sigma_nt,
                # The archive cannot keep the sign of a zero, and must resend these same bytes.
                "adjustment_nt": interval.adjustment_nt + 0.0,
                "reason": interval.reason,
            }
            self._send(Kind.FIELD, content)
            if warning := self._gaps.take(interval):
                event = {"time": interval.time_s, "name": "rate_too_high", "reason": warning}
                self._send(Kind.EVENT, event)

    def _send(self, kind: Kind, content: Mapping[str, object]) -> None:
        message = self._encoder.encode(kind, content)
        for output in self._outputs.values():
            output.put(message)
