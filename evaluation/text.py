"""Text from users' files: detecting its encoding, and making it safe to print.

The readers of logs and TOML files use `encoding_of`, which is a heuristic. Tables, figures and
messages pass user-given names through `printable`, so that a name cannot break a layout or send
control codes to a terminal.
"""

import codecs
from collections.abc import Sequence

# A report shows at most this many notes, signals or figures of one kind, so that it stays readable.
MAX_LISTED = 12


def printable(text: str) -> str:
    """Replace line breaks and all other unprintable characters by spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# These legacy encodings are tried on text that is not valid UTF-8. The earliest wins a tie.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk")


def encoding_of(start: bytes, names: Sequence[str] = ()) -> str:
    """Guess a file's encoding from its first bytes, and return the name of the Python codec.

    A byte-order mark decides if there is one. Otherwise the text is UTF-16 if over 80% of every
    second byte are zero, and UTF-8 if it decodes as such. Numbers read the same in every legacy
    code page, so among those the choice falls on the one in which most of the expected `names`
    appear.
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
