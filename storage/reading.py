"""A `field` reading as the stores take it."""

from collections.abc import Mapping
from typing import Any

ESTIMATE_KEYS = ("estimate_nt", "noise_nt", "offset_sigma_nt", "adjustment_nt", "reason")
NO_ESTIMATE = (None, None, None, None, None)
REASON_BYTES = 32

_Number = float | None
Reading = tuple[int, float, _Number, _Number, int, _Number, _Number, _Number, _Number, str | None]
"""`seq`, time, field and sigma (None unless valid), the state's code, and `ESTIMATE_KEYS`"""


def reading_in(body: Mapping[str, Any], state: int) -> Reading:
    """Return the reading in a `field` message. An older sender's lacks `ESTIMATE_KEYS`."""
    return (
        body["seq"],
        body["time"],
        body["field_nt"],
        body["sigma_nt"],
        state,
        body.get("estimate_nt"),
        body.get("noise_nt"),
        body.get("offset_sigma_nt"),
        body.get("adjustment_nt"),
        body.get("reason"),
    )
