"""Keep a second process on this machine from driving the same inputs."""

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
    """Hold a file lock for each of the link's addresses. The system frees it after a kill too."""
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
