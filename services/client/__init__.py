"""Follow a running service from Python. The names in `__all__` stay compatible."""

from .records import Block, Calibration, Event, Reading, Status
from .sequence import Gap, Restart
from .subscriber import AsyncClient, Client

__all__ = [
    "AsyncClient",
    "Block",
    "Calibration",
    "Client",
    "Event",
    "Gap",
    "Reading",
    "Restart",
    "Status",
]
