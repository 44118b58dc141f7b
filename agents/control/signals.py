"""The signals of a step, as linear functions of what is chosen and what is known."""

import numpy as np

from agents.linalg import Blocks, stacked
from ddpc_gym import Task
from ddpc_gym.checks import Array

ONE = np.ones(1)


class Signals:
    """Named blocks of the vector [x; theta], each of shape ([time,] channel, columns).

    x is chosen: the method's free variables, the slack on output limits, the aim after the tail,
    and `steps` inputs.
    theta is known: the observation, a 1, and the predictor's state.

    Attributes:
        w_past, w: The inputs with the disturbances beside them, measured and planned. Beyond the
            forecast, the disturbances are held.
        z: What a predictor takes: [w_past, y_past, w over the horizon, 1].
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
            bands=(2 if task.scheduled_bands else 0, future, task.outputs),
            one=1,
            state=states,
        )
        self.unknowns = blocks.place["u"].stop
        self.free, self.slack, self.u = blocks["free"], blocks["slack"], blocks["u"]
        self.u_past, self.y_past, self.d = blocks["u_past"], blocks["y_past"], blocks["d"]
        self.set_point_offset = blocks["set_point_offset"]
        self.one, self.state = blocks["one"], blocks["state"]
        self.reference = held(blocks["reference"], max(steps, future))
        self.w_past = np.concatenate([self.u_past, self.d[:past]], axis=1)
        # Without a plan, the inputs are left out of z as zeros.
        u = self.u if steps else np.zeros((future, task.inputs, blocks.size))
        self.w = np.concatenate([u, held(self.d[past:], len(u))], axis=1)
        self.z = stacked(self.w_past, self.y_past, self.w[:future], self.one)


def held(rows: Array, steps: int) -> Array:
    """The first `steps` rows, with the last one repeated if there are fewer."""
    return rows[np.arange(steps).clip(max=len(rows) - 1)]
