"""The start-up and closing sequences of the link (the driver) to a live plant (a rig).

`Rig` calls these functions as it is entered and left. Start-up moves nothing: it connects, checks
for write access, finds the inputs that the plant holds, and takes a first reading. Where those
inputs can be read back, starting from them makes the takeover bumpless.

All calls to the link go through a `Caller`, so that Ctrl-C can end a call that hangs.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from agents.loop.readings import CONFIRMING_SAMPLES
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.actuators import Actuators
from evaluation.commissioning.rigs.calls import Caller
from evaluation.commissioning.rigs.description import Description, Input, attribute_rows
from evaluation.commissioning.rigs.interlocks import Interlocks
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, Link, LinkError, Reading
from evaluation.commissioning.rigs.scaling import to_user_units


def open_link(rig: Description, link: Link, caller: Caller, dry_run: bool) -> Actuators:
    """Connect, and return the state of the rig's inputs at their starting values.

    Raises:
        LinkError: The rig cannot be reached, or its inputs cannot be read.
        InputError: The rig would refuse writes, its inputs do not suit their limits, or this is a
            dry run and the link cannot read without writing.
    """
    caller.call(math.inf, link.open)
    if not dry_run:
        caller.call(math.inf, link.check_write_access)
    elif not link.can_read_alone:
        raise InputError(f"{link} cannot be read without a write. Define read() in it.")
    return Actuators(rig.inputs, link, _starting_input(rig.inputs, link, caller))


def first_reading(
    rig: Description,
    link: Link,
    caller: Caller,
    interlocks: Interlocks,
    read: Callable[[float], list[Reading]],
) -> Array:
    """Read until all outputs arrive or a reading trips, in at most `CONFIRMING_SAMPLES` attempts.

    `read` takes a timeout in seconds, and returns the raw readings.

    Returns:
        The outputs followed by the disturbances, in the user's units.

    Raises:
        LinkError: Every attempt lost an output, which confirms a fault of the link or a sensor.
    """
    measured, outputs = rig.measured, len(rig.outputs)
    for _ in range(CONFIRMING_SAMPLES):
        caller.wait(link.timeout)
        readings = read(link.timeout * len(measured))
        y, fault = to_user_units(measured, readings)
        if interlocks.check_trips(readings) or not np.isnan(y[:outputs]).any():
            return y
    raise LinkError(fault)


def close_link(link: Link, caller: Caller) -> None:
    """Interrupt any call that is under way, close the link, and end the caller's thread."""
    link.interrupted.set()
    caller.wait(BASE_TIMEOUT / 4 * link.can_interrupt)
    with contextlib.suppress(BaseException):  # an error here must not hide what ended the run
        caller.force_call(BASE_TIMEOUT / 4, link.close)
    caller.close()


def _starting_input(inputs: list[Input], link: Link, caller: Caller) -> Array:
    """Return each input's `start` if it has one, else what the rig holds, else its safe value."""
    given, u = attribute_rows(inputs, "start", "safe")
    is_unset = np.isnan(given)
    if is_unset.any() and (held := caller.call(math.inf, link.held)) is not None:
        u, fault = to_user_units(inputs, held)
        if np.isnan(u[is_unset]).any():
            raise LinkError(fault)
    return np.where(is_unset, u, given)
