"""Quoting and splitting of command lines, by the rules of the current platform.

ddpc-gym prints commands for the user to paste, and reads commands that the user has written. POSIX
systems follow `shlex`. Windows has other rules, under which a backslash is a path separator and
escapes nothing but a double quote.
"""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable

from ddpc_gym.errors import InputError

# This matches one word: either in single quotes, as PowerShell writes it (group 1), or with any
# spaces inside double quotes (group 2).
_WINDOWS_WORD = re.compile(r"""'([^']*)'(?!\S)|((?:\\[\\"]|"(?:\\[\\"]|[^"])*"?|\S)+)""")


def join(words: Iterable[str]) -> str:
    """Return the command line that gives these words when pasted into this platform's shell."""
    return subprocess.list2cmdline(words) if _is_windows() else shlex.join(words)


def split(command: str) -> list[str]:
    """Split a command line into its words. On Windows, the backslashes of a path are kept."""
    if _is_windows():
        return [quoted or _unquote(word) for quoted, word in _WINDOWS_WORD.findall(command)]
    try:
        return shlex.split(command)
    except ValueError:
        raise InputError(
            f"The command {command!r} has an open quote, or ends in a backslash. Close the quote, "
            "or remove the backslash."
        ) from None


def _is_windows() -> bool:
    return sys.platform == "win32"


def _unquote(word: str) -> str:
    """Remove a Windows word's double quotes. Backslashes escape only where a quote follows them."""
    return re.sub(r'(\\*)"', lambda run: "\\" * (len(run[1]) // 2) + '"' * (len(run[1]) % 2), word)
