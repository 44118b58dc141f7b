"""Tracking of the values that a live plant's inputs hold, and rate limiting of the next write.

`Rig` passes each write to the plant (the rig), reply and read-back through `Actuators`. The
shutdown uses it to judge whether the safe input has arrived. A write that was not confirmed may
have arrived all the same. So each input is only known to lie in an interval [low, high], which a
write widens and a reply collapses to a point. The next value u keeps to the rate limit from both
ends:

    high - rate_max <= u <= low + rate_max

Here rate_max is the largest change in one sample. u also stays within the input's min and max.
"""

import math

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Input, attribute_rows, format_channel_values
from evaluation.commissioning.rigs.links.base import Link, Reading
from evaluation.commissioning.rigs.scaling import Actuator, to_user_units


class Actuators:
    """The state of all inputs of a rig whose link (its driver) is open.

    Values are in the user's units, unless they are called raw: those are what the link carries.

    Attributes:
        u: The inputs that the rig confirmed last, or those that it is taken to start from.
        known: A copy of `u`, with NaN for an input that may hold another value.
        safe: The raw numbers of the safe input, by the input's index.
        is_readable: For each input, whether a read-back tells what it holds. An input with a
            `start` is trusted only once its read-back has changed to a value that was sent.
        ignored_for: For each input, the number of read-backs in a row that showed one unchanging
            value other than the one sent.
    """

    def __init__(self, inputs: list[Input], link: Link, start: Array) -> None:
        self.inputs = inputs
        self._actuators = [
            Actuator(*pair, link.digits) for pair in zip(inputs, link.types, strict=True)
        ]
        self._limits, self._rates = (
            attribute_rows(inputs, "min", "max"),
            attribute_rows(inputs, "rate_max")[0],
        )
        for signal, actuator, value in zip(inputs, self._actuators, start, strict=True):
            if not actuator.agrees(value, min(max(value, signal.min), signal.max)):
                raise InputError(
                    f"The rig holds {format_channel_values([signal], [value])}, outside "
                    f"{signal.span}. Check its address, type and scale. If they are right, set its "
                    "key `start` in the rig file."
                )
        self.safe, self._safe = self._nearest(attribute_rows(inputs, "safe")[0], *self._limits)
        self.u = self._nearest(start, *self._limits)[1]
        self.known, self._sent = np.full(len(inputs), np.nan), self.u
        self._low, self._high = self.u.copy(), self.u.copy()
        self.is_readable = np.array([signal.start is None for signal in inputs])
        self.ignored_for, self._read_back = np.zeros(len(inputs), dtype=int), self.known

    @property
    def samples_to_safe(self) -> int:
        """The number of rate-limited writes that reach the safe input from any possible value."""
        distance = np.maximum(self._high - self._safe, self._safe - self._low)
        return math.ceil((distance / self._rates).max() - 1e-9)

    def send(self, wanted: Array) -> dict[int, float]:
        """Clip `wanted` to the limits and rate limits, and return the raw numbers to write.

        The intervals are widened at once, since the rig may hold these values from here on.
        """
        reachable = np.array([self._high - self._rates, self._low + self._rates])
        raw, sent = self._nearest(wanted, *reachable.clip(*self._limits))
        self._sent, self.known = sent, np.where(sent == self._low, self.known, np.nan)
        self._low, self._high = np.minimum(self._low, sent), np.maximum(self._high, sent)
        return raw

    def confirm(self, replies: dict[int, Reading]) -> str:
        """Update the state from the rig's raw replies to the last `send`.

        Returns:
            A message on the inputs that the rig did not accept, or "" if it accepted all.
        """
        held, fault = to_user_units(self.inputs, [*replies.values()])
        is_taken = np.array([*map(Actuator.agrees, self._actuators, held, self._sent)])
        # An actuator with a rate limit of its own is not stuck while it moves towards the value.
        is_nearer = np.abs(held - self._sent) < np.abs(self.u - self._sent)
        stuck = [
            self._describe_mismatch(i, held[i], self._sent[i])
            for i in np.flatnonzero(~(is_taken | is_nearer | np.isnan(held))).tolist()
        ]
        # The rate limit counts from what was sent, or the rig's rounding would add up.
        base = np.where(is_taken, self._sent, held)
        is_reported = ~np.isnan(held)
        self._low[is_reported] = self._high[is_reported] = base[is_reported]
        is_round_off = np.abs(held - self._sent) <= 1e-12 * np.ptp(self._limits, axis=0)
        self._store_held(np.where(is_round_off, self._sent, held))
        return "; ".join(filter(None, [fault, *stuck]))

    def compare(self, readings: list[Reading]) -> None:
        """Compare a raw read-back with the last write, and update `ignored_for` and `is_readable`.

        A device may acknowledge writes and yet ignore them. A server may also answer from a cache,
        so only a value that stays wrong counts.
        """
        held = to_user_units(self.inputs, readings)[0]
        agrees = np.array([*map(Actuator.agrees, self._actuators, held, self._sent)])
        self.is_readable |= agrees & (held != self._read_back) & ~np.isnan(self._read_back)
        is_wrong = self.is_readable & ~agrees & ~np.isnan(held)
        self.ignored_for = is_wrong * (1 + self.ignored_for * (held == self._read_back))
        self._read_back = held

    def why_ignored(self) -> str:
        """Describe the last read-back of the input whose writes have been ignored longest."""
        index = int(self.ignored_for.argmax())
        return self._describe_mismatch(index, self._read_back[index], self._sent[index])

    def observe(self, readings: list[Reading] | None) -> None:
        """Store the raw inputs that a dry run has read. None means that the link cannot tell."""
        self.known = self.u
        if readings is not None:
            self._store_held(to_user_units(self.inputs, readings)[0])

    def why_unsafe(self, index: int, reply: Reading) -> str:
        """Return why a raw reply does not confirm an input's safe value, or "" if it does."""
        (held,), fault = to_user_units([self.inputs[index]], [reply])
        if fault or self._actuators[index].agrees(held, self._safe[index]):
            return fault
        self._low[index] = self._high[index] = held
        return self._describe_mismatch(index, held, self._safe[index])

    def describe_range(self, index: int) -> str:
        """Format the interval that an input may hold, as in "drive 40 to 45 %"."""
        signal, low, high = self.inputs[index], self._low[index], self._high[index]
        return f"{signal.name} {f'{low:.5g} to ' * bool(low < high)}{signal.amount(high)}"

    def _store_held(self, held: Array) -> None:
        self.u, self.known = (np.where(np.isnan(held), old, held) for old in (self.u, self.known))

    def _describe_mismatch(self, index: int, held: float, sent: float) -> str:
        signal = self.inputs[index]
        return f"the rig holds {format_channel_values([signal], [held])}, not {signal.amount(sent)}"

    def _nearest(self, wanted: Array, low: Array, high: Array) -> tuple[dict[int, float], Array]:
        """Quantise all inputs within [low, high]. Return the raw numbers and their values."""
        raw, u = zip(*map(Actuator.nearest, self._actuators, wanted, low, high), strict=True)
        return dict(enumerate(raw)), np.array(u)
