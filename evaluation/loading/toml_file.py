"""Reading of users' TOML files, which describe benchmark scenarios and rigs.

A table in such a file holds the keyword arguments of a function or class. `read_toml` parses the
file, and `call_with_table` checks a table against the signature before the call. Both report a
mistake as an `InputError` that says how to correct it.
"""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ddpc_gym import InputError
from evaluation.text import encoding_of

T = TypeVar("T")
# A TOML file may have at most this many bytes (16 MiB), since it is parsed whole in memory.
MAX_BYTES = 2**24


def read_toml(path: Path, advice_if_too_large: str) -> dict[str, Any]:
    """Parse a TOML file in any Unicode encoding, and with any line endings.

    Raises:
        InputError: The file is unreadable, invalid or too large. In the last case the message ends
            with `advice_if_too_large`.
    """
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is beyond the limit of 16 MiB. {advice_if_too_large}")
    try:
        # Legacy code pages cannot be told apart, so their non-ASCII bytes become replacement
        # characters. That does no harm in comments.
        encoding = encoding_of(content)
        text = content.decode(encoding if encoding.startswith("utf") else "ascii", "replace")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None


def call_with_table(make: Callable[..., T], table: dict[str, Any], where: str, hint: str = "") -> T:
    """Call `make(**table)`, after checking the table's keys against the signature.

    Raises:
        InputError: A key is unknown or missing. The message names the table as `where`, and adds
            `hint` for an unknown key.
    """
    signature = inspect.signature(make)
    for key in table:
        if key not in signature.parameters:
            keys = ", ".join(signature.parameters)
            raise InputError(f"{where} has no key {key!r}; its keys are {keys}. {hint}".strip())
    try:
        signature.bind(**table)
    except TypeError as error:
        raise InputError(f"{where} is {error}.") from None
    return make(**table)
