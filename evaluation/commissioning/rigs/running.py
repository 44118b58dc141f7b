"""The adapter that runs a saved predictive controller in closed loop on a live plant (a rig).

`ddpc-gym run` uses it, and so does `record --controller`. `Regulator` loads the controller, and
checks its channels, sample time and review verdict against the rig. It tightens the controller's
input limits to the intersection with the rig's. At each sample it then makes one receding-horizon
step of `agents.Loop`, with a preview of the set-point schedule. The loop is initialised at rest at
the plant's present input and output, so the transfer is bumpless.
"""

import copy
import warnings

import numpy as np

import agents
from agents.channels import Channels, is_same_rate, seconds_in
from agents.loop.blindness import LOST_SENSOR_STEPS
from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.commissioning.rigs.description import Description, attribute_rows
from evaluation.commissioning.rigs.set_points import Schedule


class Regulator:
    """A saved controller in an `agents.Loop`, within the limits of both the controller and the rig.

    Args:
        path: The controller's file.
        rig: The rig's channels, limits and timing.
        schedule: The set-points to follow.
        force: Accept, with a warning, a controller whose review gave the verdict "stop".

    Attributes:
        set_point: The present set-point of each output; NaN before the first step.
        wanted: The input that was computed last; NaN before the first step.

    Raises:
        InputError: The file holds no predictive controller, or one that does not suit the rig.
    """

    def __init__(self, path: FilePath, rig: Description, schedule: Schedule, force: bool) -> None:
        self._rig, self._schedule = rig, schedule
        self.agent = agent = agents.load(path)
        if not isinstance(agent, agents.PredictiveAgent):
            raise InputError(
                f"{path} holds a policy for a reward. Only a predictive controller of a set-point "
                "can run a rig."
            )
        if mismatch := _describe_mismatch(agent, rig.channels):
            raise InputError(f"{path} does not suit this rig: {mismatch}")
        _check_verdict(agent, path, force)
        _check_sample_time(agent.channels, rig, path)
        _tighten_limits(agent, rig)
        self._preview_offsets = np.arange(1, agent.task.future * agent.stride + 1)
        self._pending: list[Schedule] = []
        self._loop: agents.Loop | None = None
        self._is_outage, self._lost = False, 0
        self.set_point = np.full(len(rig.outputs), np.nan)
        self.wanted = np.full(len(rig.inputs), np.nan)
        # Warm up on a copy, since a first step loads and sets up more than a sample has time for.
        with warnings.catch_warnings(action="ignore"):
            middle = attribute_rows(rig.outputs, "min", "max").mean(axis=0)
            d = np.zeros(len(rig.disturbances)) if rig.disturbances else None
            u = attribute_rows(rig.inputs, "safe")[0]
            agents.Loop(copy.deepcopy(agent), u, middle, d=d).step(middle, middle, disturbance=d)

    @property
    def alarm(self) -> str | None:
        return self._loop.alarm if self._loop else None

    @property
    def is_out_of_range(self) -> bool:
        """Whether a set-point or a measured disturbance is now outside the range of the verdict."""
        return bool(self._loop and self._loop.out_of_range)

    def clear_alarm(self) -> None:
        if self._loop:
            self._loop.alarm = None

    @property
    def reason_to_stop(self) -> str | None:
        """Why the run must stop, or None.

        A loop that has lost its feedback (is blind) must stop, unless a link outage is the cause.
        Any other alarm counts only if the rig file asks for that.
        """
        if self._loop and self._loop.blind and not self._is_outage:
            return f"The loop is blind: {self._loop.blind}"
        if self.alarm and self._rig.stops_on_alarm:
            return f'Stopped by the alarm, since on_alarm = "stop": {self.alarm}'
        return None

    def follow(self, schedule: Schedule) -> None:
        """Switch to another schedule at the next step. Another thread may call this."""
        self._pending.append(schedule)

    def step(self, sample: int, u: Array, reading: Array, tells_input: bool = True) -> Array:
        """Compute the next input. Until the first complete reading, `u` is returned unchanged.

        Args:
            sample: The number of samples since the start.
            u: The input that the rig holds.
            reading: The outputs followed by the disturbances, with NaN where lost.
            tells_input: Whether the loop is told `u`. Otherwise it assumes that its own last input
                was applied.
        """
        y, d = np.split(reading, [len(self._rig.outputs)])
        disturbance = d if len(d) else None
        if self._loop is None:
            if np.isnan(reading).any():
                return u
            # Assume a steady state at the present values, so that the input starts without a bump.
            self._loop = agents.Loop(self.agent, u, y, d=disturbance)
            self._schedule.start_from(y)
        if self._outage_ends(reading):
            self._loop.blind = None
        while self._pending:
            self._schedule = self._pending.pop(0)
            self._schedule.start_from(np.where(np.isnan(self.set_point), y, self.set_point))
        preview = self._schedule.at((sample + self._preview_offsets) * self._rig.step)
        self.set_point = preview[0]
        self.wanted = self._loop.step(
            y, preview, u if tells_input else None, disturbance=disturbance
        )
        return self.wanted

    def _outage_ends(self, reading: Array) -> bool:
        """Track lost readings, and return whether an outage of the link has just ended.

        An outage is judged by the rig's `dead_after`, and not by the loop's own count of lost
        steps. The plant moves during a long outage, so the loop may take the first reading after it
        for a spike, and count it as lost too.
        """
        was_outage, is_lost = self._is_outage, bool(np.isnan(reading).any())
        self._is_outage = is_lost or self._lost + 1 >= LOST_SENSOR_STEPS
        self._lost = self._lost + 1 if is_lost else 0
        return was_outage and not self._is_outage


def _describe_mismatch(agent: agents.PredictiveAgent, rig: Channels) -> str:
    """Return how the controller's channels or sample time differ from the rig's, or ""."""
    channels = agent.channels
    for kind in ("inputs", "outputs", "disturbances"):
        names, present = getattr(channels, kind), getattr(rig, kind)
        if len(names) != len(present):
            return f"it has {len(names)} {kind}, and the rig {len(present)}."
        numbered = getattr(Channels.numbered(agent.task), kind)
        for name, other, number in zip(names, present, numbered, strict=True):
            is_named = name != number and not name.startswith("column ")
            unit, other_unit = channels.units.get(name), rig.units.get(other)
            bare = name.removesuffix(f"({unit})").strip() if unit else name
            if (
                is_named
                and channels.name_without_unit(bare).casefold()
                != rig.name_without_unit(other).casefold()
            ):
                return f"its {kind} are {', '.join(names)}. Give the rig's those names, in order."
            if unit and other_unit and unit != other_unit:
                name = channels.name_without_unit(name)
                return f"it has {name} in {unit}, and the rig in {other_unit}."
    designed, step, unit = channels.sample_time, rig.sample_time, channels.time_unit
    if designed and step and seconds_in(unit) and not is_same_rate(designed, unit, step, "s"):
        return f"it is for a sample time of {channels.duration(1)}, and not {rig.duration(1)}."
    return ""


def _check_verdict(agent: agents.PredictiveAgent, path: FilePath, force: bool) -> None:
    """Refuse a controller whose review gave the verdict "stop"; with `force`, only warn."""
    if agent.verdict != "stop":
        return
    verdict = f'The verdict on {path} is "stop": its loop may not hold.'
    if not force:
        raise InputError(
            f"{verdict} `ddpc-gym review` with its log says why. Design another, or give --force "
            "to run it all the same."
        )
    warnings.warn(verdict, DDPCWarning, stacklevel=1)


def _check_sample_time(channels: Channels, rig: Description, path: FilePath) -> None:
    """Warn of a controller's sample time that cannot be compared with the rig's."""
    if channels.sample_time and seconds_in(channels.time_unit):
        return
    unit = f"in an unknown unit{f', {channels.time_unit!r}' * bool(channels.time_unit)}"
    stated = (
        f"is for a sample time of {channels.sample_time:g} {unit}" if channels.sample_time else ""
    )
    warnings.warn(
        f"{path} {stated or 'states no sample time'}, and the rig's is {rig.step:g} s. Check that "
        "they are the same, or head the log's time column as time [s] and design again.",
        DDPCWarning,
        stacklevel=1,
    )


def _tighten_limits(agent: agents.PredictiveAgent, rig: Description) -> None:
    """Intersect the controller's input limits with the rig's.

    A plan that is optimised within the rig's limits does better than one that is clipped to them.
    """
    task, (low, high, rate) = agent.task, attribute_rows(rig.inputs, "min", "max", "rate_max")
    limits = {
        "input_min": np.maximum(task.input_min, low),
        "input_max": np.minimum(task.input_max, high),
        "rate_max": np.minimum(task.rate_max, rate),
    }
    if (limits["input_min"] > limits["input_max"]).any():
        raise InputError("The controller's input limits and the rig's have nothing in common.")
    if changed := {name: v for name, v in limits.items() if (v != getattr(task, name)).any()}:
        agent.retune(**changed)
