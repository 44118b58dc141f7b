"""The signals of the linear MPC problem, as selection matrices on one vector.

The vector is [x; theta], where x holds the decision variables and theta the parameters that are
known at each step. A signal is represented by the matrix M for which signal = M [x; theta]. Sums
and products of these matrices are again linear functions of the vector, so `Condenser`, the
observer and the closed-loop analysis can write their equations as if on the signals themselves.
"""

import numpy as np

from agents.linalg import Blocks, stacked
from ddpc_gym import Task
from ddpc_gym.checks import Array

# The constant entry of theta is allocated once, because every step needs it.
ONE = np.ones(1)


class Signals:
    """Selection matrices for the blocks of [x; theta], in shape ([time,] channel, columns).

    x = [free, slack, set_point_offset, u] and theta = [observation, 1, state].

    Args:
        task: The numbers of channels and the horizons.
        states: The length of the predictor's state.
        steps: The number of steps of planned inputs u. With 0, the vector holds no inputs.
        free: The number of the method's own decision variables, such as DeePC's.
        slack: The number of slack variables on the soft output limits.
        set_point_offset: The length of the offset to the set-point that applies after the plan.

    Attributes:
        w_past, w: The inputs with the disturbances beside them, measured and planned. Beyond the
            forecast, the disturbances are held.
        z: The regressor that a predictor takes: [w_past, y_past, w over the horizon, 1].
        unknowns: The length of x.
    """

    def __init__(
        self,
        task: Task,
        states: int,
        steps: int = 0,
        free: int = 0,
        slack: int = 0,
        set_point_offset: int = 0,
    ) -> None:
        past, future = task.past, task.future
        blocks = self.blocks = Blocks(
            free=free,
            slack=slack,
            set_point_offset=set_point_offset,
            u=(steps, task.inputs),
            u_past=(past, task.inputs),
            y_past=(past, task.outputs),
            reference=(future, task.outputs),
            d=(past + future, task.disturbances),
            prices=(future if task.scheduled_prices else 0, task.inputs),
            bands=(2 if task.scheduled_bands else 0, future, task.outputs),
            one=1,
            state=states,
        )
        self.unknowns = blocks.place["u"].stop
        self.free, self.slack, self.u = blocks["free"], blocks["slack"], blocks["u"]
        self.u_past, self.y_past, self.d = blocks["u_past"], blocks["y_past"], blocks["d"]
        self.set_point_offset = blocks["set_point_offset"]
        self.one, self.state = blocks["one"], blocks["state"]
        self.reference = hold_last_row(blocks["reference"], max(steps, future))
        self.w_past = np.concatenate([self.u_past, self.d[:past]], axis=1)
        # If the vector holds no planned inputs, their rows of z are zero.
        u = self.u if steps else np.zeros((future, task.inputs, blocks.size))
        self.w = np.concatenate([u, hold_last_row(self.d[past:], len(u))], axis=1)
        self.z = stacked(self.w_past, self.y_past, self.w[:future], self.one)


def hold_last_row(rows: Array, steps: int) -> Array:
    """Return the first `steps` rows, with the last one repeated if there are fewer."""
    return rows[np.arange(steps).clip(max=len(rows) - 1)]
