"""What a collector and a sensor say to each other, to fill gaps from the sensor's archive.

A request goes to `bellbloom/<sensor>/archive/request`, and its reply to `.../archive/reply`. Both
are JSON at QoS 0, and of bounded size. A request that gets no reply is made again.

Either side may be the older. An older sensor ignores a request's `estimates`, and an older
collector does not ask for them; the readings then have only their first five values.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from ...storage.archive.format import STATES
from ...storage.reading import REASON_BYTES
from ..client.records import Count, Sigma, Time

MOST_RUNS = 100
MOST_READINGS = 1000
# With its estimate a reading is twice as long, and `REPLY_BYTES` still bounds the reply.
MOST_ESTIMATES = 500
REQUEST_BYTES = 1000
REPLY_BYTES = 128_000

RunId = Annotated[str, Field(pattern=r"^[ -~]{1,64}$")]
State = Annotated[int, Field(ge=0, lt=len(STATES))]
# Any word is taken, since later versions may add reasons. A word needs no quotes in a CSV file.
Reason = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]*$", max_length=REASON_BYTES)]
_Number = float | None
ShortReading = tuple[Count, Time, _Number, _Number, State]
WholeReading = tuple[
    Count,
    Time,
    _Number,
    _Number,
    State,
    _Number,
    Sigma | None,
    Sigma | None,
    _Number,
    Reason | None,
]


class _Body(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    version: Literal[1] = 1
    id: Count
    """Chosen by the collector, and repeated in the reply"""


class RunsRequest(_Body):
    kind: Literal["runs"] = "runs"
    start: RunId | None
    """The first run to list. None, or one that is unknown, means the oldest"""


class ReadingsRequest(_Body):
    kind: Literal["readings"] = "readings"
    run: RunId
    first: Count
    last: Count
    estimates: bool = False
    """Whether the collector takes whole readings"""


class RunsReply(_Body):
    kind: Literal["runs"] = "runs"
    runs: list[tuple[RunId, Count, Count]] = Field(max_length=MOST_RUNS)
    """Each with its first and last `seq`, oldest first. One without readings has 1 and 0"""


class ReadingsReply(_Body):
    kind: Literal["readings"] = "readings"
    last: Count
    """The archive has no other readings from the request's `first` up to this"""
    simulated: bool
    readings: list[WholeReading] | list[ShortReading] = Field(max_length=MOST_READINGS)


Request = RunsRequest | ReadingsRequest
Reply = RunsReply | ReadingsReply
REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="kind")])
REPLY: TypeAdapter[Reply] = TypeAdapter(Annotated[Reply, Field(discriminator="kind")])


def request_topic(sensor: str) -> str:
    return f"bellbloom/{sensor}/archive/request"


def reply_topic(sensor: str) -> str:
    return f"bellbloom/{sensor}/archive/reply"
