"""The settings of the simulated sensor, its room and its bench."""

from pathlib import Path
from typing import Literal

from pydantic import Field, model_validator

from .presets import BENCHES, ROOMS, Bench, Room
from .section import Section
from .values import NonZero


class SimSettings(Section):
    seed: int = Field(default=0, ge=0)
    """Seed of all the simulator's randomness"""
    room: Room = "quiet"
    """`quiet`, `office`, `home`, `loud_home`, `railway`, `city`, `tone`, `broadband`, `rectifier`
    or `appliance`; sets keys not given"""
    bench: Bench = "ideal"
    """`ideal`, `ordinary` or `poor`; sets keys not given"""
    field_nt: float = Field(default=5717.7, gt=0)
    """Field when no record is given"""
    field_file: Path | None = None
    """IAGA-2002 or CSV record to replay"""
    field_start_s: float = Field(default=0.0, ge=0, lt=1e9)
    """Seconds into that record at which the replay begins"""
    atoms: Literal["bloch", "rb87"] = "bloch"
    """`bloch` for one spin, or `rb87` for the whole ground state"""
    dark_rate: float = Field(default=1899.0, gt=0)
    """True W0, 1/s. With `rb87`, only the level from which a record's column and drift count"""
    exchange_rate: float = Field(default=6000.0, ge=0, le=30_000)
    """Spin exchange of `rb87`, 1/s"""
    destruction_rate: float = Field(default=1000.0, ge=0, le=30_000)
    """Spin destruction of `rb87`, 1/s"""
    wall_rate: float = Field(default=700.0, ge=10, le=30_000)
    """Relaxation of `rb87` at the walls, 1/s"""
    light_shift: float = Field(default=0.0, ge=-2, le=2)
    """The pump's detuning over the optical half width, for `rb87`"""
    spread_nt: float = Field(default=0.0, ge=0, le=500)
    """Whole width of the field's gradient across a cell of `rb87`"""
    tilt_deg: float | None = Field(default=None, ge=-90, le=90)
    """True tilt of the field for `rb87`; by default `sensor.tilt_deg`"""
    pump_rate: float = Field(default=100_000.0, gt=0)
    """True W − W0 at a pump voltage of 1 V, 1/s. The R of `rb87` is four times this"""
    pump_threshold_v: float = Field(default=0.15, ge=0, lt=1)
    """Voltage below which the pump gives no light"""
    pump_exponent: float = Field(default=1.6, ge=0.2, le=5)
    """Power law of the rate above the threshold"""
    signal_v: NonZero = 1.0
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
    phase_jump_deg: float = 0.0
    """A jump in that phase"""
    phase_jump_s: float = 0.0
    """Time of that jump"""
    phase_drift_deg: float = Field(default=0.0, ge=0, le=180)
    """Rms wander of that phase, over `sim.drift_s`"""
    ac_corner_hz: float = Field(default=0.0, ge=0, le=1e5)
    """Corner of the detector's AC coupling; 0 is DC coupling"""
    detector_pole_hz: float | None = Field(default=None, ge=1e4)
    """Bandwidth of the detector, as one pole"""
    pump_light_v: float = 0.0
    """Detector volts from the pump's own light, at a pump voltage of 1 V"""
    leak: float = Field(default=0.0, ge=0, le=0.5)
    """Share of the pump's light that passes the closed switch"""
    aom_v_pi: float | None = Field(default=None, ge=0.6, le=100)
    """Vπ of a modulator whose sin² response bends the pump's power law over"""
    switch_delay_s: float = Field(default=0.0, ge=0, le=1e-5)
    """Time from the gate's edge to the middle of the light's"""
    switch_edge_s: float = Field(default=0.0, ge=0, le=1e-6)
    """Rise time of the light, from 10 to 90 %"""
    auto_range: bool = True
    """The converter's 12 bits span the smallest range that serves, not `sim.input_range_v`"""
    latency_s: float = Field(default=0.01, ge=0, le=2)
    """Mean command latency, with ±50 % jitter; the median if `sim.latency_spread` is set"""
    latency_spread: float = Field(default=0.0, ge=0, le=2)
    """Standard deviation of the latency's logarithm, which makes it log-normal"""
    stall_share: float = Field(default=0.0, ge=0, le=1)
    """Share of the commands that stall"""
    stall_s: float = Field(default=0.3, ge=0, le=60)
    """Longest stall; the shortest is a sixth of it"""
    sample_rate_hz: float = Field(default=1000.0, ge=10, le=1e6)
    """Lock-in samples per second"""
    hum_nt: float = Field(default=0.0, ge=0)
    """Amplitude of mains hum in the field, without its harmonics"""
    hum_hz: float = Field(default=50.0, gt=0, le=1000)
    """Frequency of that hum"""
    hum_harmonics: float = Field(default=0.0, ge=0, le=1)
    """Relative size of its third harmonic; odd ones up to n = 13 fall as n^−1.5"""
    hum_wander_hz: float = Field(default=0.0, ge=0, le=1)
    """Rms wander of the frequency of the hum, the railway and the tone"""
    hum_swing: float = Field(default=0.0, ge=0, le=0.5)
    """Relative rms wander of their sizes"""
    hum_on_s: float | None = None
    """Time at which the hum is switched on"""
    hum_off_s: float | None = None
    """Time at which the hum is switched off"""
    rectifier_nt: float = Field(default=0.0, ge=0)
    """Rms of further, spiky hum, with odd and even harmonics up to the 30th or 1.5 kHz"""
    appliance_nt: float = Field(default=0.0, ge=0)
    """Step in the steady field when an appliance switches, ±30 %"""
    appliance_hum_nt: float = Field(default=0.0, ge=0)
    """Amplitude of the hum that the appliance adds while it runs, ±30 %"""
    appliance_interval_s: float = Field(default=15.0, ge=0.1, le=1e5)
    """Mean time from one switching of the appliance to the next"""
    railway_nt: float = Field(default=0.0, ge=0)
    """Amplitude of a railway's field at 16.7 Hz"""
    tone_nt: float = Field(default=0.0, ge=0)
    """Amplitude of one more tone"""
    tone_hz: float = Field(default=437.0, gt=0, le=2000)
    """Frequency of that tone"""
    flicker_nt_rthz: float = Field(default=0.0, ge=0)
    """Density at 1 Hz of field noise whose power falls as 1/f, from 1 mHz to 400 Hz"""
    white_nt_rthz: float = Field(default=0.0, ge=0)
    """Density of white field noise, up to 1.5 kHz"""
    vehicle_nt: float = Field(default=0.0, ge=0)
    """Peak field of a passing vehicle, ±30 %"""
    vehicle_interval_s: float = Field(default=30.0, ge=2, le=1000)
    """Mean time between vehicles"""
    wander_nt: float = Field(default=0.0, ge=0)
    """Rms of a smooth random wander of the field"""
    wander_s: float = Field(default=20.0, ge=0.1)
    """Time scale of that wander"""
    drift: float = Field(default=0.0, ge=0, le=1)
    """Relative rms of random drifts in W0, pump power and probe power"""
    drift_s: float = Field(default=600.0, ge=0.1)
    """Time scale of those drifts, and of the phase's"""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_presets(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        # An unknown name is left for its own field to refuse.
        room, bench = str(given.get("room")), str(given.get("bench"))
        return {**ROOMS.get(room, {}), **BENCHES.get(bench, {}), **given}
