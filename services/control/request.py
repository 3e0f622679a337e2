"""What may be asked over the control socket: one frame of JSON."""

from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

MAX_REQUEST_BYTES = 4096

ActionName = Literal["status", "calibrate", "optimize", "relock", "hold", "track"]
ACTIONS: tuple[ActionName, ...] = get_args(ActionName)


class Request(BaseModel):
    """An action, which lapses outside the given `run` or once the uptime is `before_uptime_s`."""

    # A misspelt condition must not leave the action unconditional.
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    action: ActionName
    run: str | None = None
    before_uptime_s: float | None = None


def parse_request(frames: list[memoryview]) -> Request:
    """Read a request, or raise ValueError with a reason that quotes none of it."""
    if len(frames) != 1:
        raise ValueError(f"a request is one frame, not {len(frames)}")
    if len(frames[0]) > MAX_REQUEST_BYTES:
        raise ValueError(f"a request is at most {MAX_REQUEST_BYTES} bytes, not {len(frames[0])}")
    try:
        return Request.model_validate_json(bytes(frames[0]))
    except ValidationError:
        raise ValueError(
            f"a request is a JSON object with an `action` ({', '.join(ACTIONS)}), and with no "
            "other keys than the string `run` and the number `before_uptime_s`"
        ) from None
