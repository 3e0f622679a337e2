"""The controller's states, and the only moves between them.

Readings are valid in LOCKED alone. LOST begins as soon as the signal stops matching the model. It
ends in LOCKED if the signal comes back by itself, and in ACQUIRING once the loss is confirmed.
"""

from enum import StrEnum


class State(StrEnum):
    ACQUIRING = "acquiring"
    LOCKED = "locked"
    CALIBRATING = "calibrating"
    LOST = "lost"
    FAULT = "fault"


TRANSITIONS = {
    State.ACQUIRING: {State.LOCKED, State.FAULT},
    State.LOCKED: {State.CALIBRATING, State.LOST, State.FAULT},
    State.CALIBRATING: {State.LOCKED, State.LOST, State.FAULT},
    State.LOST: {State.LOCKED, State.ACQUIRING, State.FAULT},
    State.FAULT: {State.ACQUIRING},
}
