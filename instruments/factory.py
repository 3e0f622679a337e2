"""The instrument that the settings ask for."""

from ..config.settings import Settings
from ..controller.instrument import Instrument
from ..formats.field import read_field_record
from .clock import RealClock
from .sim.instrument import SimulatedInstrument


def build_instrument(settings: Settings) -> Instrument:
    """Return an instrument that runs in real time, not yet opened."""
    if settings.instrument.kind == "moku":
        from .moku.driver import MokuInstrument  # The SDK is slow to import.

        return MokuInstrument(settings)
    path = settings.sim.field_file
    return SimulatedInstrument(settings, RealClock(), read_field_record(path) if path else None)
