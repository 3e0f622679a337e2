"""What a column's heading says: its name, its role and its unit."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..text import LEGACY_ENCODING

Role = Literal["time", "index", "frequency", "channel", "unknown"]

_LONGEST = 80
_CODE_PAGES = ("cp1251", "gbk", "cp932", "cp949", "cp950", "cp850")
_PREFIXES = {
    1.0: ("",),
    1e-3: ("m", "milli", "м", "毫"),
    1e-6: ("u", "μ", "micro", "mikro", "мк", "微"),
    1e-9: ("n", "nano", "н", "纳"),
    1e-12: ("p", "pico", "п"),
}


def _units(stems: str) -> dict[str, float]:
    return {
        prefix + stem: scale
        for scale, prefixes in _PREFIXES.items()
        for prefix in prefixes
        for stem in stems.split()
    }


_SECONDS = _units("s sec secs second seconds seconde secondes sekunde sekunden segundos с сек 秒")
_SECONDS |= {"min": 60.0, "minutes": 60.0, "hours": 3600.0}
_VOLTS = _units("v volt volts в 伏") | {"kv": 1e3}
_HERTZ = re.compile(r"[kmgкм]?(?:hz|hertz|гц)|rad/s")
_OTHER_UNIT = re.compile(r"db\w*|[mu]?a|amps?|amperes?|watts?|value|deg|div|")
TIME_WORD = re.compile(
    r"(?:time(?:stamp|base)?|zeit|temps|tiempo|tempo|tijd|tid|czas|čas|aika|idő|zaman|время"
    r"|时间|時間|시간)"
)
_INDEX = re.compile(r"sequence|index|idx|samples?|counter|points?|nr?|no|row|i|#|序号")
_FREQUENCY = re.compile(
    r"fr[eé][qck]u?\w*|frecuencia|częstotliwość|частота|频率|頻率|周波数|주파수"
)
_INPUT = re.compile(r"(?:(?:ch|c|math) ?\d|(?:ch|channel|kanal|canal|канал|input) ?(?:\d|\w\b))")
_SIGNAL = re.compile(r"volt|ampl|signal")
_BRACKETS = re.compile(r"[(\[{]\s*([^()\[\]{}]*?)\s*[)\]}]")
# The last alternatives part a unit from a name that it is run into: CH1mV, TimeMs.
_WORDS = re.compile(r"[\W_]+|(?<=\d)(?=[muμ]?v$)|(?<=^time)(?=[muμnp]s$)")


@dataclass(frozen=True)
class Label:
    """A column's heading, understood."""

    name: str = ""
    role: Role = "unknown"
    unit: str = ""
    scale: float | None = None
    """Seconds or volts per unit, if the unit is one of those"""


def seconds_per(unit: str) -> float | None:
    """Give the length of a unit of time, or None for any other word."""
    return _SECONDS.get(_fold(unit))


def is_frequency(unit: str) -> bool:
    """Tell whether a word is a unit of frequency."""
    return _HERTZ.fullmatch(_fold(unit)) is not None


def is_unit(cell: str) -> bool:
    """Tell whether a cell belongs in a row of units."""
    word = _fold(cell[:_LONGEST])
    return bool(
        _BRACKETS.fullmatch(word)
        or word in _SECONDS
        or word in _VOLTS
        or word in ("sequence", "counter")
        or _HERTZ.fullmatch(word)
        or _OTHER_UNIT.fullmatch(word)
    )


def read_label(name: str, unit_cell: str = "") -> Label:
    """Understand a heading such as 'Time (ms)', 'C1 in V', or 'Kanal A' above '(mV)'."""
    name, unit_cell = name.strip()[:_LONGEST], unit_cell.strip()[:_LONGEST]
    label = _understand(name, unit_cell)
    # No file names its code page, but a unit such as μs or мВ comes right in only one of them.
    marked = unit_cell or " " not in name or re.search(r"[(\[/]", name)
    garbled = marked and not label.scale and not (name + unit_cell).isascii()
    for page in _CODE_PAGES if garbled else ():
        with suppress(UnicodeError):
            cells = (cell.encode(LEGACY_ENCODING).decode(page) for cell in (name, unit_cell))
            if (other := _understand(*cells)).scale:
                return other
    return label


def _understand(name: str, unit_cell: str) -> Label:
    name = "".join(letter for letter in name if letter.isprintable())
    stated = _fold(unit_cell).strip("()[]{} ")
    brackets = [part for part in _BRACKETS.findall(_fold(name)) if not _INPUT.match(part)]
    words = [word for word in _WORDS.split(_BRACKETS.sub(" ", _fold(name))) if word]
    bare = " ".join(words)
    # In 'Time (10 ms)' the brackets hold the unit, known or not, so no word may stand in for it.
    timed = any(map(TIME_WORD.fullmatch, words))
    loose = words[::-1] if timed else words[-1:]
    candidates = [stated] if stated not in ("", "value") else brackets[::-1] or loose
    known = next((word for word in candidates if word in _SECONDS or word in _VOLTS), "")
    unit = known or (candidates[0] if stated not in ("", "value") or brackets else "")

    if known in _VOLTS:
        return Label(name, "channel", unit, _VOLTS[known])
    if known and (timed or not _INPUT.match(bare)):
        return Label(name, "time", unit, _SECONDS[known])
    if any(map(_HERTZ.fullmatch, candidates)) or (words and _FREQUENCY.fullmatch(words[0])):
        return Label(name, "frequency", unit)
    if _INDEX.fullmatch(unit) or (_INDEX.fullmatch(bare) and not unit):
        return Label(name, "index")
    if timed or bare in ("t", "x axis"):
        return Label(name, "time", unit)
    return Label(name, "channel" if _INPUT.match(bare) or _SIGNAL.match(bare) else "unknown", unit)


def _fold(text: str) -> str:
    """Even out case, full-width brackets, and the two ways to write micro."""
    return unicodedata.normalize("NFKC", text).strip().casefold()
