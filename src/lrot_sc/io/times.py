"""Reads the value of time labels that are texts."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)"
_QUANTITY = re.compile(rf"({_NUMBER}(?:\s*(?:-|\u2013|to)\s*{_NUMBER})?)")
_ISO_DATE = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([ T].*)?")
_LOCAL_DATE = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{2}|\d{4})")
_NAMED_DATE = re.compile(r"(?=.*\d{4}).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*", re.IGNORECASE)
_UNIT_DAYS = {
    name: days
    for names, days in {
        "s sec secs second seconds": 1 / 86400,
        "min mins minute minutes": 1 / 1440,
        "h hr hrs hour hours": 1 / 24,
        "d day days": 1.0,
        "w wk wks week weeks": 7.0,
        "mo month months": 30.4375,
        "y yr yrs year years": 365.25,
    }.items()
    for name in names.split()
}


class UnreadableTimesError(ValueError):
    """The labels give no order. The message says why."""


def time_values(labels: Sequence[str]) -> list[float]:
    """Return a number for each label: in the labels' own unit, or in days for dates and for mixed units."""
    texts = [label.strip().replace("\u2212", "-") for label in labels]
    try:
        values = [float(text) for text in texts if "_" not in text]
    except ValueError:
        values = []
    if len(values) < len(texts):
        values = _dates(texts) or _quantities(texts)
    for position, value in enumerate(values):
        if value in values[:position]:
            raise UnreadableTimesError(f"{labels[values.index(value)]!r} and {labels[position]!r} are the same time")
    return values


def days_since_first(dates: pd.Index) -> list[float]:
    """Return dates or durations as days; dates count from the earliest."""
    elapsed = dates if isinstance(dates, pd.TimedeltaIndex) else dates - dates.min()
    return list(elapsed / pd.Timedelta(days=1))


def _dates(texts: list[str]) -> list[float] | None:
    if all(_ISO_DATE.fullmatch(text) or _NAMED_DATE.fullmatch(text) for text in texts):
        readings = [pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)]
    elif all(_LOCAL_DATE.fullmatch(text) for text in texts):
        slashed = [re.sub(r"[-.]", "/", text) for text in texts]
        year = "%Y" if len(slashed[0].split("/")[2]) == 4 else "%y"
        readings = [pd.to_datetime(slashed, format=f"{start}/{year}", errors="coerce") for start in ("%d/%m", "%m/%d")]
    else:
        return None
    values = [days_since_first(dates) for dates in readings if not dates.hasnans]
    if not values:
        raise UnreadableTimesError("they look like dates, but are not all valid ones")
    if values[0] != values[-1]:
        raise UnreadableTimesError(f"dates such as {texts[0]!r} may be day/month or month/day")
    return values[0]


def _quantities(texts: list[str]) -> list[float]:
    """Read labels such as "E8.5", "day -1", "12h", "210-270" and "> 650"."""
    pieces = [_QUANTITY.split(text) for text in texts]
    for text, parts in zip(texts, pieces, strict=True):
        if len(parts) == 1:
            raise UnreadableTimesError(f"{text!r} holds no number")
        if len(parts) != len(pieces[0]):
            raise UnreadableTimesError(f"{texts[0]!r} and {text!r} have different forms")
    varying = [slot for slot in range(1, len(pieces[0]), 2) if len({parts[slot] for parts in pieces}) > 1] or [1]
    if len(varying) > 1:
        raise UnreadableTimesError("more than one of the numbers in them varies")
    slot = varying[0]
    before = ["".join(parts[:slot]) for parts in pieces]
    after = ["".join(parts[slot + 1 :]) for parts in pieces]
    # In "day-1", "day-2" the hyphen joins. In "D-1", "D0" and in "day -1" it is a sign.
    joins = all(re.search(r"[^\s_]-$", text) for text in before)
    values = []
    for text, start, end, parts in zip(texts, before, after, pieces, strict=True):
        value = _midpoint(parts[slot], text) * (-1 if start.endswith("-") and not joins else 1)
        open_end = (">" in start or end.startswith("+")) - ("<" in start)
        values.append(value + open_end * 1e-6 * max(1, abs(value)))
    words = [tuple(re.findall(r"[^\W_]+", f"{start} {end}".lower())) for start, end in zip(before, after, strict=True)]
    return _in_one_unit(texts, values, words)


def _midpoint(quantity: str, text: str) -> float:
    if re.search(r"(?<!\d)[1-9]\d{0,2},\d{3}(?!\d)", quantity):
        raise UnreadableTimesError(f"the comma in {text!r} may mark decimals or thousands")
    return float(np.mean([float(number.replace(",", ".")) for number in re.findall(_NUMBER, quantity)]))


def _in_one_unit(texts: list[str], values: list[float], words: list[tuple[str, ...]]) -> list[float]:
    # A bare 0 is the same in every unit.
    counted = [position for position, value in enumerate(values) if value or words[position]]
    if len({words[position] for position in counted}) <= 1:
        return values
    units = {position: _unit(words[position]) for position in counted}
    first = counted[0]
    for position, (days, rest) in units.items():
        if words[position] != words[first] and (not days or not units[first][0] or rest != units[first][1]):
            raise UnreadableTimesError(f"{texts[first]!r} and {texts[position]!r} are not in comparable units")
    if len({days for days, _ in units.values()}) == 1:
        return values
    return [round(value * units[position][0], 12) if value else 0.0 for position, value in enumerate(values)]


def _unit(words: tuple[str, ...]) -> tuple[float, list[str]]:
    """Return the days in the unit that `words` name, or 0, and the other words. "hpf" is hours, and "pf"."""
    split = [part for word in words for part in re.sub(r"^([hdw])(p[a-z])$", r"\1 \2", word).split()]
    units = [word for word in split if word in _UNIT_DAYS]
    return _UNIT_DAYS[units[0]] if len(units) == 1 else 0.0, [word for word in split if word not in units]
