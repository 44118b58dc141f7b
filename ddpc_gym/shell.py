"""Command lines, quoted by the rules of the platform that we run on."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable

from ddpc_gym.errors import InputError

# A word in single quotes, as PowerShell has it; or one whose blanks stand in double quotes.
_WINDOWS_WORD = re.compile(r"""'([^']*)'(?!\S)|((?:\\[\\"]|"(?:\\[\\"]|[^"])*"?|\S)+)""")


def join(words: Iterable[str]) -> str:
    """The command line that a user can paste into this platform's shell to give these words."""
    return subprocess.list2cmdline(words) if _is_windows() else shlex.join(words)


def split(command: str) -> list[str]:
    """The words of a command line. On Windows, the backslashes of a path are kept."""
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
    """A Windows word without its quotes. Backslashes escape only where a quote follows them."""
    return re.sub(r'(\\*)"', lambda run: "\\" * (len(run[1]) // 2) + '"' * (len(run[1]) % 2), word)
