"""The exit statuses with which the `ddpc-gym` command reports a failure.

Scripts rely on these numbers. Success is 0. A command that drives a live plant (a rig) and is ended
by a signal exits with 128 plus the signal's number, as shells do.
"""

from enum import IntEnum


class ExitStatus(IntEnum):
    """Why a command did not succeed.

    Attributes:
        OUT_OF_MEMORY: The command ran out of memory.
        ERROR: The user's input was refused, or a file, a link or the user's code failed.
        STOPPED: A controller failed its review (verdict "stop"), or a rig's work was stopped early.
        UNSAFE: The rig has not confirmed its safe input, so it must be made safe by hand.
        INTERRUPTED: The user pressed Ctrl-C.
    """

    OUT_OF_MEMORY = 1
    ERROR = 2
    STOPPED = 3
    UNSAFE = 4
    INTERRUPTED = 130
