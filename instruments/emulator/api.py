"""Operations, the checks on their parameters, and the envelope of their answers."""

from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, cast

from pydantic import ConfigDict, ValidationError, validate_call

Json = dict[str, Any]
Channel = Literal[1, 2]
_Method = TypeVar("_Method", bound=Callable[..., Any])

# The warnings of the request in hand, or None if it is strict.
_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class Refusal(Exception):
    """An answer with `success` false. The SDK picks its exception by the code."""

    def __init__(self, message: str, code: str = "INVALID_PARAM") -> None:
        super().__init__(message)
        self.code = code


class NotFound(Exception):
    """There is no such path."""


def invalid_request(message: str) -> Refusal:
    return Refusal(message, "INVALID_REQUEST")


def operation(method: _Method) -> _Method:
    """Offer a method to clients, and hold them to its parameters' names and types."""
    checked = validate_call(config=ConfigDict(strict=True, allow_inf_nan=False))(method)
    vars(checked)["is_operation"] = True
    return cast(_Method, checked)


def within(name: str, value: float, low: float, high: float) -> float:
    """Refuse a value out of range or, for a request that is not strict, coerce it and warn."""
    nearest = float(min(max(value, low), high))
    if abs(nearest - value) > 1e-12 * abs(value):
        coerce(f"{name} is {value:g}, and must be from {low:g} to {high:g}")
    return nearest


def coerce(complaint: str) -> None:
    """Refuse a strict request; warn any other that it has been adjusted."""
    warnings = _warnings.get()
    if warnings is None:
        raise Refusal(complaint)
    warnings.append(f"{complaint}; it has been coerced")


def one_of(name: str, value: object, allowed: Collection[object]) -> None:
    if value not in allowed:
        raise Refusal(f"{name} is {value!r}, and must be one of {', '.join(map(str, allowed))}")


def perform(target: object, name: str, body: Json) -> Json:
    """Call an operation, for which a null parameter is an omitted one, and wrap its result."""
    method = getattr(target, name, None)
    if method is None or not getattr(method, "is_operation", False):
        raise NotFound(name)
    parameters = {key: value for key, value in body.items() if value is not None}
    warnings: list[str] = []
    _warnings.set(None if parameters.pop("strict", True) else warnings)
    try:
        return success(method(**parameters), warnings)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise Refusal("; ".join(faults)) from None


def success(data: object = None, warnings: Collection[str] = ()) -> Json:
    return {"success": True, "data": data, "code": None, "messages": list(warnings)}


def failure(refusal: Refusal) -> Json:
    return {"success": False, "data": None, "code": refusal.code, "messages": [str(refusal)]}
