"""Read a user's TOML file, and hand its tables to the functions whose arguments they hold."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ddpc_gym import InputError
from evaluation.text import encoding_of

T = TypeVar("T")
MAX_BYTES = 2**24


def read_toml(path: Path, advice_if_too_large: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is beyond the limit of 16 MiB. {advice_if_too_large}")
    try:
        # A legacy code page cannot be told from another, which does no harm in comments.
        encoding = encoding_of(content)
        text = content.decode(encoding if encoding.startswith("utf") else "ascii", "replace")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None


def called(make: Callable[..., T], table: dict[str, Any], where: str, hint: str = "") -> T:
    """`make(**table)`. The `hint` follows the complaint about an unknown key."""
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
