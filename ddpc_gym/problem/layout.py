"""The layout of the flat observation vector that passes from an environment to an agent.

    [u_past, y_past, reference, disturbances, prices, lower bands, upper bands]

Each part is flattened sample by sample, oldest first. The last four are there only if the task has
measured disturbances, scheduled prices or scheduled bands.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym import checks
from ddpc_gym.checks import Array


class ObservationLayout:
    """Builds and splits observations. `Task` inherits this, and sets its attributes."""

    inputs: int
    outputs: int
    past: int
    future: int
    disturbances: int
    scheduled_bands: bool
    scheduled_prices: bool
    output_min: Array
    output_max: Array
    input_price: Array | None

    @property
    def observation_size(self) -> int:
        """The length of the observation: u_past, y_past, reference, disturbances, prices, bands."""
        prices = self.future * self.inputs * self.scheduled_prices
        return self._disturbance_end + prices + self._band_size

    @property
    def _tracking_size(self) -> int:
        return self.past * (self.inputs + self.outputs) + self.future * self.outputs

    @property
    def _disturbance_end(self) -> int:
        return self._tracking_size + (self.past + self.future) * self.disturbances

    @property
    def _band_size(self) -> int:
        return 2 * self.future * self.outputs if self.scheduled_bands else 0

    def observation(
        self,
        u_past: ArrayLike,
        y_past: ArrayLike,
        reference: ArrayLike,
        d: ArrayLike | None = None,
        bands: tuple[ArrayLike, ArrayLike] | None = None,
        prices: ArrayLike | None = None,
    ) -> Array:
        """Build the flat observation for step k from windows whose oldest row comes first.

        A window of one channel may be a flat array.

        Args:
            u_past: The inputs applied before step k, of shape (past, inputs).
            y_past: The outputs measured before step k, of shape (past, outputs).
            reference: The set-points from step k on, of shape (future, outputs).
            d: The measured disturbances and then their forecast, of shape (past + future,
                disturbances). Required if the task has disturbances.
            bands: The lower and the upper output limits, each of shape (future, outputs). Required
                if the task has `scheduled_bands`, and otherwise ignored.
            prices: The inputs' prices, of shape (future, inputs). Required if the task has
                `scheduled_prices`, and otherwise ignored.

        Returns:
            A float64 array of shape (observation_size,).

        Raises:
            InputError: If a window is missing, has a wrong shape, or holds NaN or infinity.
        """
        windows = [
            checks.signal("u_past", u_past, (self.past, self.inputs)),
            checks.signal("y_past", y_past, (self.past, self.outputs)),
            checks.signal("reference", reference, (self.future, self.outputs)),
        ]
        if self.disturbances or d is not None:
            shape = (self.past + self.future, self.disturbances)
            windows.append(checks.signal("d", [] if d is None else d, shape))
        if self.scheduled_prices:
            shape = (self.future, self.inputs)
            windows.append(checks.signal("prices", [] if prices is None else prices, shape))
        if self.scheduled_bands:
            shape = (self.future, self.outputs)
            sides: Any = bands or ([], [])
            windows += [checks.signal("bands", side, shape) for side in sides]
        return np.concatenate(windows, axis=None)

    def split(self, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Split an observation into its past inputs, past outputs and reference.

        Args:
            obs: An observation or a batch of them, of shape (..., observation_size).

        Returns:
            Views (u_past, y_past, reference), of shapes (..., past, inputs), (..., past, outputs)
            and (..., future, outputs).
        """
        y_start = self.past * self.inputs
        r_start = y_start + self.past * self.outputs
        batch = obs.shape[:-1]
        return (
            obs[..., :y_start].reshape(*batch, self.past, self.inputs),
            obs[..., y_start:r_start].reshape(*batch, self.past, self.outputs),
            obs[..., r_start : self._tracking_size].reshape(*batch, self.future, self.outputs),
        )

    def disturbance(self, obs: NDArray[Any]) -> NDArray[Any]:
        """Extract the measured disturbances from an observation.

        Args:
            obs: An observation or a batch of them, of shape (..., observation_size).

        Returns:
            A view of shape (..., past + future, disturbances): `past` measured rows, and then
            `future` rows of forecast.
        """
        rows = obs[..., self._tracking_size : self._disturbance_end]
        return rows.reshape(*obs.shape[:-1], self.past + self.future, self.disturbances)

    def prices(self, obs: NDArray[Any]) -> NDArray[Any]:
        """Return the inputs' prices over an observation's prediction horizon.

        Args:
            obs: An observation or a batch of them, of shape (..., observation_size).

        Returns:
            An array of shape (..., future, inputs): a view of the observation with
            `scheduled_prices`, and else `input_price`, or zeros without one.
        """
        shape, start = (*obs.shape[:-1], self.future, self.inputs), self._disturbance_end
        if not self.scheduled_prices:
            return np.broadcast_to(0.0 if self.input_price is None else self.input_price, shape)
        return obs[..., start : start + self.future * self.inputs].reshape(shape)

    def bands(self, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the output limits that hold over an observation's prediction horizon.

        Args:
            obs: An observation or a batch of them, of shape (..., observation_size).

        Returns:
            The lower and the upper limits, each of shape (..., future, outputs). They come from the
            observation with `scheduled_bands`, and else from `output_min` and `output_max`.
        """
        shape = (*obs.shape[:-1], self.future, self.outputs)
        if not self.scheduled_bands:
            return np.broadcast_to(self.output_min, shape), np.broadcast_to(self.output_max, shape)
        lower, upper = np.split(obs[..., -self._band_size :], 2, axis=-1)
        return lower.reshape(shape), upper.reshape(shape)
