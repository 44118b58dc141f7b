"""The bounds of MPC's limits at each step of a plan, which may change at run time.

`Problem` says which signals are limited, and gives the task's bounds. A running loop may replace
some of them for one step, and a schedule in the observation may too. Such overrides travel as
`Moved`: a dictionary from a name such as "input_max" to rows of values, whose last one is held.
"""

from collections.abc import Mapping

import numpy as np

from agents.control.signals import hold_last_row
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF

# The keys are "input_min", "input_max", "output_min", "output_max", "rate_max", "joint_max" and
# "input_price". Each value has the shape (time, channel).
Moved = Mapping[str, Array]


class Bounds(dict[str, Array]):
    """The lower and upper bounds of each limit by its name, in shape (2, steps, rows).

    They are in the plant's units.
    """

    def moved(self, rows: Moved) -> "Bounds":
        """Return a copy with the named bounds replaced. A price is no bound, and is ignored."""
        steps, changed = self["input"].shape[1], Bounds(self)
        for key in rows.keys() - {"input_price"}:
            name, _, side = key.partition("_")
            sides = changed[name] = changed[name].copy()
            sides[int(side == "max")] = hold_last_row(rows[key][:steps], sides.shape[1])
            if name == "rate":
                sides[0] = -sides[1]
        return changed

    def reachable_from(self, previous: list[float], task: Task) -> "Bounds":
        """Relax the rate limit where the other limits cannot be met from the `previous` input.

        The rate is widened just enough for the input sequence that moves as late and as little as
        the limits allow. The result is this same object if `previous` meets all limits, or if there
        is no rate limit.
        """
        (low, high), rate = self["input"], self["rate"][1]
        if not np.isfinite(rate).any():
            return self
        joint = {} if task.joint_limits is None else {"joint_max": self["joint"][1]}
        outside = ((previous < low) | (previous > high)).any()
        if not outside and task.limit(previous, previous, self._at(0) | joint) == previous:
            return self
        early_low, early_high = low.copy(), high.copy()
        for k in reversed(range(len(low) - 1)):
            early_low[k] = (early_low[k + 1] - rate[k + 1]).clip(low[k], high[k])
            early_high[k] = (early_high[k + 1] + rate[k + 1]).clip(low[k], high[k])
        path = [previous]
        for k in range(len(low)):
            wanted = np.clip(path[-1], early_low[k], early_high[k]).tolist()
            path.append(task.limit(wanted, path[-1], self._at(k) | joint))
        # The margin keeps round-off from leaving the QP infeasible.
        needed = np.abs(np.diff(path, axis=0)) * (1 + ROUND_OFF)
        return self.moved({"rate_max": np.maximum(rate, needed)})

    def _at(self, step: int) -> dict[str, Array]:
        low, high = self["input"][:, step:]
        return {"input_min": low, "input_max": high, "rate_max": self["rate"][1, step:]}
