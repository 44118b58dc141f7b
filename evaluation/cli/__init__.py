"""The `ddpc-gym` command: its arguments, and what each subcommand prints.

It may import everything, and nothing imports it. NumPy and other heavy libraries load only after
the arguments are parsed.
"""

import importlib.util
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evaluation.benchmark.running.process import tune_process
from evaluation.cli.arguments import parse
from evaluation.cli.exit_status import ExitStatus

_RESUMING = ("compare", "sweep", "reproduce", "train", "learn")  # they keep finished work


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `ddpc-gym` command, and return its exit status.

    Args:
        argv: The words after the program's name. By default they come from `sys.argv`, and the
            command then also changes process-wide settings, such as the number of BLAS threads.
    """
    given = list(sys.argv[1:] if argv is None else argv)
    arguments = parse(given)
    arguments.words = given
    arguments.owns_process = argv is None  # otherwise the process belongs to our caller
    if arguments.owns_process:
        tune_process()

    if shadow := _find_shadowing_agents():
        return _fail(
            f"Another package named agents hides ours: {shadow}. Rename your own agents.py; if it "
            "is another distribution, such as openai-agents, use a virtual environment.",
            status=ExitStatus.ERROR,
        )
    try:
        return _run(arguments)
    except (KeyboardInterrupt, ImportError) as error:
        # A compiled library that is interrupted while it loads raises an ImportError, whose cause
        # is the KeyboardInterrupt.
        if isinstance(error, ImportError) and not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        resumes = " The same command goes on from what is stored." * (
            arguments.command in _RESUMING
        )
        return _fail(f"Interrupted.{resumes}", status=ExitStatus.INTERRUPTED)


def _run(arguments: Namespace) -> int:
    """Run the subcommand, and print its warnings and expected errors without tracebacks."""
    from ddpc_gym import DDPCError, DDPCWarning, forks, shell
    from evaluation.cli.commands import COMMANDS

    arguments.typed = shell.join(["ddpc-gym", *arguments.words])
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # users' names may not fit the terminal's encoding
    status = 0
    try:
        with warnings.catch_warnings(), forks.cores(getattr(arguments, "workers", None)):
            warnings.simplefilter("default", DDPCWarning)
            warnings.showwarning = _show_warning
            status = COMMANDS[arguments.command](arguments) or 0
        if sys.stdout:  # there is none if it was closed before the start
            sys.stdout.flush()
    except BrokenPipeError:  # as in `ddpc-gym list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DDPCError, OSError) as error:
        return _fail(str(error), status=ExitStatus.ERROR)
    except MemoryError:
        return _fail(
            "Out of memory. Use less data, shorter windows or fewer workers.",
            status=ExitStatus.OUT_OF_MEMORY,
        )
    return int(status)


def _find_shadowing_agents() -> str | None:
    """Return the path that `import agents` would load if it is not our package, or else None.

    The file's content is checked too, since another distribution's wheel may have overwritten it.
    """
    spec = importlib.util.find_spec("agents")
    if spec is None or spec.origin is None:
        return None if spec is None else str(next(iter(spec.submodule_search_locations or [""])))
    found = Path(spec.origin)
    has_our_files = (found.parent / "methods" / "adaptive_spc.py").exists()
    is_ours = has_our_files and b"adaptive_spc" in found.read_bytes()
    return None if is_ours else str(found)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"ddpc-gym: {message}", file=sys.stderr)
    return int(status)
