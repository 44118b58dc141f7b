"""Open and close the link to a rig."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.actuators import Actuators
from evaluation.commissioning.rigs.calls import Caller
from evaluation.commissioning.rigs.description import Description, Input, gathered
from evaluation.commissioning.rigs.interlocks import LEAST_FAILURES, Interlocks
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, Link, LinkError, Reading
from evaluation.commissioning.rigs.scaling import to_user_units


def open_link(rig: Description, link: Link, caller: Caller, dry_run: bool) -> Actuators:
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
    measured, outputs = rig.measured, len(rig.outputs)
    for _ in range(LEAST_FAILURES):
        caller.wait(link.timeout)
        readings = read(link.timeout * len(measured))
        y, fault = to_user_units(measured, readings)
        if interlocks.check_trips(readings) or not np.isnan(y[:outputs]).any():
            return y
    raise LinkError(fault)


def close_link(link: Link, caller: Caller) -> None:
    link.interrupted.set()
    caller.wait(BASE_TIMEOUT / 4 * link.can_interrupt)
    with contextlib.suppress(BaseException):  # what ended the run must not be hidden by this
        caller.force_call(BASE_TIMEOUT / 4, link.close)
    caller.close()


def _starting_input(inputs: list[Input], link: Link, caller: Caller) -> Array:
    given, u = gathered(inputs, "start", "safe")
    is_unset = np.isnan(given)
    if is_unset.any() and (held := caller.call(math.inf, link.held)) is not None:
        u, fault = to_user_units(inputs, held)
        if np.isnan(u[is_unset]).any():
            raise LinkError(fault)
    return np.where(is_unset, u, given)
