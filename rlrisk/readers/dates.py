"""Dates as people and programs spell them. The whole column shows which part is the day."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

from rlrisk.readers.sheet import Sheet

Dates = NDArray[np.datetime64]
Parts = tuple[str, ...]
ORDERS = ("dmy", "mdy", "ymd")
# Years of two digits lie from 1950 to 2049.
PIVOT = 50
# A year taken for a day scatters the dates over at least this many times their true span.
SCATTERED = 3
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_EXTRAS = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[t\s]+\d\d?:\d\d.*|(?<=\d)(st|nd|rd|th)\b"
)
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(\d\d)(\d\d)?")
# A price such as 2001.05 is no month.
_MONTH_ALONE = re.compile(r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}|[a-z]+\W*\d{4}")
# Seconds since 1970, or thousandths, millionths or billionths of them.
_UNIX = re.compile(r"([1-9]\d{8}|[1-3]\d{9})(\d{3}){0,3}(\.\d+)?")


def unix_date(cell: str) -> datetime.date | None:
    """The day in UTC, if the cell is a Unix time from 1973 to 2096."""
    if time := _UNIX.fullmatch(cell.strip()):
        return datetime.date(1970, 1, 1) + datetime.timedelta(seconds=int(time[1]))
    return None


def _parts(cell: str) -> Parts:
    text = _EXTRAS.sub("", cell.strip().lower()).strip()
    if compact := _COMPACT.fullmatch(text):
        return compact.groups("1")
    parts = tuple(re.findall(r"[0-9]+|[a-z]{2,}", text))
    if _MONTH_ALONE.fullmatch(text) and len(parts) == 2:
        return (*sorted(parts, key=lambda part: not (part.isdigit() and len(part) == 4)), "1")
    return parts


def _date(parts: Parts, order: str) -> datetime.date | None:
    """Make a date of the parts, if they are one. `order` counts only where they leave it open."""
    if len(parts) != 3:
        return None
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= PIVOT else 2000
        return datetime.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None


def is_date(cell: str) -> bool:
    return any(_date(_parts(cell), order) for order in ORDERS)


def read_dates(sheet: Sheet, cells: list[str], order: str | None) -> Dates:
    times = {cell: unix_date(cell) for cell in dict.fromkeys(cells)}
    # Among spelled dates, a long number is a slip.
    unix = 2 * sum(map(bool, times.values())) > len(times)
    spelled = {cell: _parts(str(day) if unix and day else cell) for cell, day in times.items()}
    readings = {
        each: {cell: _date(parts, each) for cell, parts in spelled.items()}
        for each in ([order] if order else ORDERS)
    }
    failures = {each: [c for c in spelled if not found[c]] for each, found in readings.items()}
    if all(failures.values()):
        nearest = min(failures, key=lambda each: len(failures[each]))
        cell = failures[nearest][0]
        cure = "Write it like 2024-01-31, or delete the line."
        if is_date(cell):
            cure = f"The others are read in the order {nearest}. Spell all dates one way."
        raise sheet.fault(cells.index(cell), f"'{cell.strip()[:40]}' is not a date. {cure}")
    whole = {
        each: np.array(list(found.values()), "datetime64[D]")
        for each, found in readings.items()
        if not failures[each]
    }
    if "ymd" in whole:
        shortest = min(np.ptp(dates) for dates in whole.values())
        whole = {each: d for each, d in whole.items() if np.ptp(d) <= SCATTERED * shortest}
    (first, dates), *others = whole.items()
    for other, rival in others:
        if len(differing := np.flatnonzero(rival != dates)):
            cell = list(spelled)[place := differing[0]]
            raise sheet.fault(
                cells.index(cell),
                f"'{cell.strip()[:40]}' could be {dates[place]} or {rival[place]}, and no other "
                f"date shows which. Set problem.date_order to {first} or {other}.",
            )
    places = {cell: place for place, cell in enumerate(spelled)}
    return dates[[places[cell] for cell in cells]]
