"""When a FITS header says that its exposure began."""

import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

_USUAL_KEYWORDS = (
    ("DATE-BEG",),
    ("DATE-OBS", "UTSTART"),
    ("DATE-OBS", "TIME-OBS"),
    ("DATE-OBS",),
    ("MJD-BEG",),
    ("MJD-OBS",),
)
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")
_UNIX_EPOCH_MJD = 40587
_DAY_S = 86400


def header_start_s(
    header: Mapping[str, Any], keywords: Sequence[str] | None, clock_error_s: float
) -> float | None:
    """The earliest Unix time that it can mean, or None if it gives none. Raises ValueError."""
    if keywords is None:
        # Some writers' DATE-OBS is the middle or the end, so the earliest of all is taken.
        stamps_s = [_stamp_s(header, usual) for usual in _USUAL_KEYWORDS]
        stamp_s = min((each for each in stamps_s if each is not None), default=None)
    elif not keywords:
        return None
    elif (stamp_s := _stamp_s(header, keywords)) is None:
        raise ValueError(f"its header gives no date and time in {' and '.join(keywords)}")
    if stamp_s is None:
        return None
    if (scale := str(header.get("TIMESYS", "UTC")).strip().upper()) not in {"UTC", "UT", "GMT"}:
        raise ValueError(f"its times are {scale}, not UTC: set max_delay_s and start_keywords: []")
    if (ahead_s := stamp_s - time.time()) > clock_error_s:
        raise ValueError(f"it starts {ahead_s:.3g} s in the future: check the clocks and time zone")
    return stamp_s - clock_error_s


def _stamp_s(header: Mapping[str, Any], keywords: Sequence[str]) -> float | None:
    values = [header.get(keyword.upper()) for keyword in keywords]
    match values:
        case [float(mjd)]:
            return (mjd - _UNIX_EPOCH_MJD) * _DAY_S
        case [str(moment)]:
            return _unix_s(moment.strip())
        case [str(date), str(time_of_day)]:
            stamp_s = _unix_s(f"{date.strip()[:10]}T{time_of_day.strip()}")
            # Across midnight, the date can be a day later than the time beside it.
            is_next_day = stamp_s is not None and stamp_s - time.time() > _DAY_S - 3600
            return stamp_s - _DAY_S if stamp_s is not None and is_next_day else stamp_s
    return None


def _unix_s(moment: str) -> float | None:
    if not _DATE_AND_TIME.match(moment):
        return None
    parsed = datetime.fromisoformat(moment)
    return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
