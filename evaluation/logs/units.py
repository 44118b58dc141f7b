"""Tell a unit from other text, in a name's brackets or in a row of the header."""

import re

BRACKETS = re.compile(r"\s*[(\[\uff08](?!\d+[)\]\uff09])([^()\[\]]+)[)\]\uff09]$")
_INDEX = re.compile(r"\d+(?:\s*[,:]\s*\d+)+")
# As in Modelica's der(v), SPICE's V(out), and y(t).
_FUNCTION = re.compile(r"(?:.*\W)?(?:der|pre|abs|sin|cos|tan|exp|sqrt|ln)\(.*|\w\([tk]\)")
_PROBE = re.compile(r"[VI]\(.*")
_SYMBOL = re.compile(
    r"[pnu\xb5\u03bcmcdhkMG]?(?:[smgAKNJWVCFHTSlLt\u03a9]|Hz|Pa|bar|mol|Nm|Wh|Ah|VA|rad|Ohm)"
    r"|(?i:[hd]|hr|min|sec|rpm|rps|ppm|pH|psi|gpm|lpm|ft|lbs?|lux|dB|pu|pct|rh|deg[cfk]?"
    r"|(?:milli|micro|kilo|centi)?(?:sec|second|minute|hour|volt|amp|ampere|watt|newton|met(?:er|re)"
    r"|lit(?:er|re)|gram|degree|radian|kelvin|celsius|fahrenheit|percent|count|tick|bit|ohm)s?)"
)


def is_unit(text: str) -> bool:
    """Whether it is made of usual units."""
    words = re.findall(r"[^\W\d_\xb2\xb3]+", text)
    return bool(set(text) & set("%\xb0")) or (bool(words) and all(map(_SYMBOL.fullmatch, words)))


def in_name(name: str) -> str:
    """What stands in brackets at its end, unless that is an index or a function's argument."""
    if not (found := BRACKETS.search(name)) or _FUNCTION.fullmatch(name):
        return ""
    unit = found[1].strip()
    return "" if _INDEX.fullmatch(unit) or (_PROBE.fullmatch(name) and not is_unit(unit)) else unit
