"""The benchmark plant `WoodBerry-v0`: Wood and Berry's binary distillation column.

The inputs are the reflux and steam flows, the feed flow is a measured disturbance, and the outputs
are the top and bottom compositions. Every input-output channel is first order plus dead time,

    G(s) = K exp(-L s) / (T s + 1),

with gain K, time constant T and dead time L. The model is sampled every minute with a zero-order
hold, and the dead times are rounded to whole samples.
"""

import numpy as np
from scipy.linalg import block_diag

from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS, RandomSteps
from ddpc_gym.signals.references import Steps

# Each entry is (K, T, L), with T and L in minutes. The rows are the top and bottom compositions,
# and the columns are reflux, steam and feed.
_COLUMN = [
    [(12.8, 16.7, 1), (-18.9, 21.0, 3), (3.8, 14.9, 8)],
    [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3)],
]


def setup() -> Setup:
    """Build the column with its task: set-point steps, while the feed changes without a forecast.

    The state holds the six first-order lags, and then a delay line for each of the three inputs.
    """
    gains, time_constants, delays = np.reshape(_COLUMN, (6, 3)).T
    poles, depths = np.exp(-1 / time_constants), delays.reshape(2, 3).max(axis=0).astype(int)
    A = block_diag(np.diag(poles), *(np.eye(depth, k=-1) for depth in depths))
    newest = 6 + np.cumsum(depths) - depths
    A[np.arange(6), np.tile(newest, 2) + delays.astype(int) - 1] = gains * (1 - poles)
    C = np.pad(np.eye(2).repeat(3, axis=1), ((0, 0), (0, depths.sum())))
    return Setup.of(
        LinearPlant(A, np.eye(len(A))[:, newest], C),
        disturbances=1,
        disturbance=RandomSteps(0.34, hold=40),
        reference=Steps([[0.0, 0.0], [0.75, 0.0], [0.75, 0.5], [0.0, 0.5]], hold=100),
        excitation=PRBS(0.1, hold=3),
        noise_std=0.02,
        excitation_steps=1000,
        episode_steps=1000,
        input_min=-0.5,
        input_max=0.5,
        error_weight=1.0,
        change_weight=10.0,
    )
