"""Parses and formats points in time. A time without a UTC offset is local."""

import re
from contextlib import suppress
from datetime import datetime, time, timedelta

from splitcore import InputError
from splitcore.text.messages import quote_value

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_DURATION = re.compile(
    r"([0-9]{1,6}(?:\.[0-9]+)?) *"
    r"(s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?|w|weeks?)",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"(?:(yesterday|today) +)?([0-9]{1,2}(?::[0-9]{2}){1,2}\S*)", re.I)
# At least nine digits, so that a compact date such as 20270110 is not read as Unix time.
_UNIX_TIME = re.compile(r"0(\.0)?|[0-9]{9,11}(\.[0-9]+)?")


def parse_duration(value: object) -> float:
    """Parse a duration with a unit, such as `15m`, into seconds."""
    if not (match := _DURATION.fullmatch(str(value).strip())):
        raise InputError(f"{quote_value(value)} is not a duration, such as 30s, 15m, 2h or 7d")
    return float(match[1]) * _UNIT_SECONDS[match[2][0].lower()]


def parse_time(value: object, now: datetime | None = None) -> float:
    """Parse `value` into Unix time. A time of day alone means its latest occurrence."""
    now = now or datetime.now()
    text = str(value).strip()
    if text.lower() == "now":
        return now.timestamp()
    if _UNIX_TIME.fullmatch(text):
        return float(text)
    if _DURATION.fullmatch(duration := text.removeprefix("-").removesuffix("ago").strip()):
        return max(0.0, now.timestamp() - parse_duration(duration))
    with suppress(ValueError, OverflowError):
        if not (match := _TIME_OF_DAY.fullmatch(text + " 00:00" * text.isalpha())):
            return max(0.0, datetime.fromisoformat(text).timestamp())
        day, clock = (match[1] or "").lower(), match[2]
        moment = datetime.combine(now, time.fromisoformat("0" * (clock[1] == ":") + clock))
        is_yesterday = day == "yesterday" or (not day and moment.timestamp() > now.timestamp())
        return (moment - timedelta(days=is_yesterday)).timestamp()
    raise InputError(
        f"{quote_value(value)} is not a time, such as 03:00, 'yesterday 03:00', 2027-01-10T03:00,"
        " or 2h for two hours ago"
    )


def format_time(timestamp: float) -> str:
    """Format Unix time as a local date and time, to the second."""
    return datetime.fromtimestamp(timestamp).isoformat(" ", "seconds")
