"""Every setting, with its default, its limits and what it means."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class SensorSettings(Section):
    name: str = Field(default="sim", pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")
    """Appears in topics"""
    gamma_hz_per_nt: float = Field(default=6.995833, gt=0)
    """Gyromagnetic ratio; the default is for Rb-87, F = 2"""


class InstrumentSettings(Section):
    kind: Literal["sim"] = "sim"
    """The instrument to drive"""


class PumpSettings(Section):
    max_v: float = Field(default=1.0, gt=0, le=10)
    """Highest pump-power voltage; never exceeded"""
    slew_v_per_s: float = Field(default=5.0, gt=0)
    """Fastest change of that voltage; switching off is immediate"""


class LockinSettings(Section):
    corner_hz: float = Field(default=500.0, ge=1, le=20_000)
    """Corner of each of the filter's four poles; at most half the sample rate is used"""


class ServoSettings(Section):
    kp: float = Field(default=0.8, gt=0, le=1)
    """Share of the frequency error corrected per block"""
    ki: float = Field(default=0.1, ge=0, le=0.5)
    """Share of the frequency error added per block to the drift rate"""
    deadband_nt: float = Field(default=0.5, ge=0)
    """Detuning that is left to the reading instead of retuning the drive"""
    min_hz: float = Field(default=5e3, ge=1e3)
    """Lowest resonance that is searched for and followed"""
    max_hz: float = Field(default=1e6, le=2e6)
    """Highest resonance that is searched for and followed"""
    hold: bool = False
    """Keep the drive frequency fixed once locked (open loop)"""


class LockSettings(Section):
    max_bias_nt: float = Field(default=0.5, gt=0)
    """Largest systematic uncertainty of a valid reading, unless the noise is larger"""
    confirm_s: float = Field(default=0.15, gt=0)
    """How long the signal must stay away before the resonance is searched for again"""


class CalibrationSettings(Section):
    interval_s: float = Field(default=300.0, ge=0.1)
    """Longest time between calibrations"""
    max_shots: int = Field(default=8, ge=1, le=1000)
    """Most eFID pulses averaged in one measurement"""
    optimize: bool = True
    """Return to the ridge after the first lock; when false, the first operating point stays"""


class OutputSettings(Section):
    rate_hz: float = Field(default=10.0, ge=0.01, le=1000)
    """Rate of `field` messages"""


class ZmqSettings(Section):
    publish: str = "tcp://127.0.0.1:5556"
    """Address that the PUB socket binds"""


class MqttSettings(Section):
    url: str | None = None
    """`mqtt://HOST:PORT` or `mqtts://HOST:PORT`; MQTT is off without it"""
    samples: bool = False
    """Send `samples` messages to the broker too"""


class SimSettings(Section):
    seed: int = Field(default=0, ge=0)
    """Seed of all the simulator's randomness"""
    field_nt: float = Field(default=5717.7, gt=0)
    """Field when no record is given"""
    field_file: Path | None = None
    """IAGA-2002 or CSV record to replay"""
    dark_rate: float = Field(default=1899.0, gt=0)
    """True W0, 1/s"""
    pump_rate: float = Field(default=100_000.0, gt=0)
    """True W − W0 at a pump voltage of 1 V, 1/s"""
    pump_threshold_v: float = Field(default=0.15, ge=0, lt=1)
    """Voltage below which the pump gives no light"""
    pump_exponent: float = Field(default=1.6, ge=0.2, le=5)
    """Power law of the rate above the threshold"""
    signal_v: float = 1.0
    """Detector volts per unit of Py; may be negative"""
    noise_v_rthz: float = Field(default=1e-6, ge=0)
    """White detector noise, one-sided"""
    offset_v: float = 0.02
    """Detector offset"""
    lockin_offset_v: float = 0.002
    """Size of the offset on the lock-in's outputs"""
    input_range_v: float = Field(default=10.0, gt=0)
    """The detector signal clips at plus and minus this"""
    delay_s: float = Field(default=1e-6, ge=0, le=1e-4)
    """Detector and cable delay"""
    phase_deg: float = 20.0
    """A further phase offset in the lock-in"""
    latency_s: float = Field(default=0.01, ge=0, le=2)
    """Mean command latency, with ±50 % jitter"""
    sample_rate_hz: float = Field(default=1000.0, ge=10, le=1e6)
    """Lock-in samples per second"""
    hum_nt: float = Field(default=0.0, ge=0)
    """Amplitude of mains hum in the field"""
    hum_hz: float = Field(default=50.0, gt=0, le=1000)
    """Frequency of that hum"""
    wander_nt: float = Field(default=0.0, ge=0)
    """Rms of a smooth random wander of the field"""
    wander_s: float = Field(default=20.0, ge=0.1)
    """Time scale of that wander"""
    drift: float = Field(default=0.0, ge=0, le=1)
    """Relative rms of random drifts in W0, pump power and probe power"""
    drift_s: float = Field(default=600.0, ge=0.1)
    """Time scale of those drifts"""


class ControlSettings(Section):
    """The sections that the controller may see."""

    sensor: SensorSettings = SensorSettings()
    pump: PumpSettings = PumpSettings()
    servo: ServoSettings = ServoSettings()
    lock: LockSettings = LockSettings()
    calibration: CalibrationSettings = CalibrationSettings()


class Settings(ControlSettings):
    instrument: InstrumentSettings = InstrumentSettings()
    lockin: LockinSettings = LockinSettings()
    output: OutputSettings = OutputSettings()
    zmq: ZmqSettings = ZmqSettings()
    mqtt: MqttSettings = MqttSettings()
    sim: SimSettings = SimSettings()

    @property
    def control(self) -> ControlSettings:
        """A copy without the sections that the controller must not know."""
        return ControlSettings(**{key: getattr(self, key) for key in ControlSettings.model_fields})
