"""The exceptions and the warning of ddpc-gym, shared by `ddpc_gym`, `agents` and `evaluation`.

`lookup` finds a named option in a table, and turns a misspelt name into a helpful `InputError`.
"""

import difflib
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


class DDPCError(Exception):
    """The base class of every error that ddpc-gym raises on purpose."""


class InputError(DDPCError, ValueError):
    """An argument or a file is unusable. The message names the cause and the remedy."""


class NotReadyError(DDPCError, RuntimeError):
    """A method was called too early, such as `act` before `fit`, or `step` before `reset`."""


class DDPCWarning(UserWarning):
    """A warning that the call has succeeded, but that its result or effect should be checked."""


def lookup(kind: str, name: object, known: Mapping[str, T]) -> T:
    """Return `known[name]`, or raise an `InputError` with the closest match and all valid names.

    `kind` says in the message what was looked for, such as "environment" or "setting".
    """
    if isinstance(name, str) and name in known:
        return known[name]
    close = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")
