"""Users' text: which encoding a file has, and what of a name may be printed."""

import codecs
from collections.abc import Sequence


def printable(text: str) -> str:
    """Users' text on one line, without control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk")


def encoding_of(start: bytes, names: Sequence[str] = ()) -> str:
    """The encoding that a file's start marks or fits.

    Numbers are the same in every code page, so the one that spells the wanted `names` is taken.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return max(
            _CODE_PAGES, key=lambda page: sum(n in start.decode(page, "replace") for n in names)
        )
    return "utf-8"
