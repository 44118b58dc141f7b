"""Recognition of physical units in a log's column names and header rows.

The log readers and the reader of set-point schedules use this to tell "temp [C]", which states a
unit, from "der(v)" or "x(1,2)", which do not, and to find the time unit in a name such as
"time_min". All of it is heuristic matching with regular expressions. No value is converted here.
"""

import re

from agents.channels import seconds_in

# An hour and a day are given in seconds, the unit into which all dates and clock times are read.
HOUR, DAY = 3600.0, 86400.0
# Text in round, square or full-width brackets at the end of a name, unless it is a single index.
BRACKETS = re.compile(r"\s*[(\[\uff08](?!\d+[)\]\uff09])([^()\[\]]+)[)\]\uff09]$")
_INDEX = re.compile(r"\d+(?:\s*[,:]\s*\d+)+")
# These brackets hold an argument, not a unit: Modelica's der(v), y(t), and SPICE's V(out).
_FUNCTION = re.compile(r"(?:.*\W)?(?:der|pre|abs|sin|cos|tan|exp|sqrt|ln)\(.*|\w\([tk]\)")
_PROBE = re.compile(r"[VI]\(.*")
# One unit: a symbol with an optional SI prefix, a common abbreviation, or a name in full.
_SYMBOL = re.compile(
    r"[pnu\xb5\u03bcmcdhkMG]?(?:[smgAKNJWVCFHTSlLt\u03a9]|Hz|Pa|bar|mol|Nm|Wh|Ah|VA|rad|Ohm)"
    r"|(?i:[hd]|hr|min|sec|rpm|rps|ppm|pH|psi|gpm|lpm|ft|lbs?|lux|dB|pu|pct|rh|deg[cfk]?"
    r"|(?:milli|micro|kilo|centi)?(?:sec|second|minute|hour|volt|amp|ampere|watt|newton|met(?:er|re)"
    r"|lit(?:er|re)|gram|degree|radian|kelvin|celsius|fahrenheit|percent|count|tick|bit|ohm)s?)"
)
# The patterns below match a heading's words, in lower case and joined by single spaces.
_TIME = r"(?:\w*time(?: ?stamp)?|elapsed|\w*zeit|temps|tijd)\d*"
_ORIGIN = r"(?: elapsed| (?:since|from|after) (?:the )?start)?"
_TIME_WITH_UNIT = re.compile(
    rf"(?:t\d*|(?!time of )(?:\w+ )*{_TIME})(?: in)?{_ORIGIN}(?: in)? (?P<unit>\w+){_ORIGIN}"
)
# A bare h may be a level, d a disturbance and min a minimum, so these do not count as units.
_UNIT_ALONE = re.compile(rf"(?!min$|\w$)(?P<unit>\w+){_ORIGIN}")
_PLAIN_TIME = re.compile(
    r"(?:(?:elapsed|start|run|rel|relative|sim|total) ?)?"
    rf"(?:t|time(?: ?stamp)?|elapsed|zeit|temps|tijd){_ORIGIN}"
)
_TIME_SYMBOLS = {seconds_in(symbol): symbol for symbol in ("ns", "us", "ms", "s", "min", "h", "d")}


def is_unit(text: str) -> bool:
    """Whether a text consists of common units, as "kg/s" does, or has a percent or degree sign."""
    words = re.findall(r"[^\W\d_\xb2\xb3]+", text)
    return bool(set(text) & set("%\xb0")) or (bool(words) and all(map(_SYMBOL.fullmatch, words)))


def in_name(name: str) -> str:
    """The unit in brackets at the end of a column's name, or "" if there is none.

    An index, as in x(1,2), and a function's argument, as in der(v), are not units.
    """
    if not (found := BRACKETS.search(name)) or _FUNCTION.fullmatch(name):
        return ""
    unit = found[1].strip()
    return "" if _INDEX.fullmatch(unit) or (_PROBE.fullmatch(name) and not is_unit(unit)) else unit


def of_time(heading: str) -> str:
    """The symbol of the unit that a time column's heading spells out, or "" if it has none.

    The unit follows a word for time, as in time_min, t/ms, elapsedSec and "time in hours"; or it
    is the whole heading, as "minutes" is. So temp_min and "time of day" have none.
    """
    for words in _normalised_spellings(heading):
        for pattern in (_TIME_WITH_UNIT, _UNIT_ALONE):
            if (found := pattern.fullmatch(words)) and (seconds := seconds_in(found["unit"])):
                return _TIME_SYMBOLS[seconds]
    return ""


def is_plain_time(heading: str) -> bool:
    """Whether a heading says "time" and nothing more that could be a unit."""
    return any(map(_PLAIN_TIME.fullmatch, _normalised_spellings(heading)))


def _normalised_spellings(heading: str) -> list[str]:
    """A heading's words in lower case: as written, split at capitals, and without a struct name."""
    spellings = (
        heading,
        re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading),
        re.sub(r"^[\w.]+\.(?=[tT]_)", "", heading),
    )
    return [" ".join(re.findall(r"[^\W_]+|%", text.casefold())) for text in spellings]
