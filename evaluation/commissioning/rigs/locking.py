"""Inter-process locks that keep two commands on one PC from driving the same inputs of a rig.

`Rig` holds these locks for as long as it may write to the live plant. There is one advisory file
lock in the temporary folder for each address that the link writes to, such as a Modbus register or
a serial port. The file is named after the address's SHA-256 hash. The operating system releases the
locks even if the process is killed.
"""

import contextlib
import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from ddpc_gym import DDPCWarning, InputError
from evaluation.commissioning.rigs.links.base import Link


@contextlib.contextmanager
def lock_inputs(link: Link, paced: bool) -> Iterator[None]:
    """Hold a file lock on each address that the link writes to, for the length of the block.

    A lock file that cannot be used, as in a read-only folder, gives only a warning.

    Raises:
        InputError: Another process holds one of the locks.
    """
    with contextlib.ExitStack() as locks:
        for address in sorted(set(link.addresses(paced))):
            import filelock

            name = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:32]
            try:
                path = Path(tempfile.gettempdir(), f"ddpc-gym-{name}.lock")
                locks.enter_context(filelock.FileLock(path, timeout=0, mode=0o666))
            except filelock.Timeout:
                raise InputError(
                    f"Another command drives {link} already. Nothing was moved. End that one first."
                ) from None
            except OSError as error:
                message = f"Cannot check that no other command drives this rig: {error}"
                warnings.warn(message, DDPCWarning, stacklevel=1)
        yield
