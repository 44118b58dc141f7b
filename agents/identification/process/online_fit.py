"""Fit the test's model to one output by the error of a simulation, within tens of milliseconds.

Only the dynamics are searched for; slopes, offset and drift are linear. A test must act on its
first few steps, which many models fit. So priors choose the plainest: straight curves, no zero, no
resonance, a short dead time, and a response that goes on rather than one that has ended.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from agents.identification.dataset import block_means
from agents.identification.process.output_error import OutputError, least_squares_fit
from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.models.miso_process import ChannelModel, Dynamics, OutputModel, drift_basis, ramp_basis
from agents.models.process_model import ERROR_FLOOR
from agents.significance import variance_inflation
from ddpc_gym.checks import Array

# Rows are averaged down to so many, which is plenty for a dozen numbers.
_MAX_POINTS = 400
# Loads and misfit wander. Each higher corner must cut the errors' power by a further fifth.
_CORNERS, _CORNER_COST = (0.0, 0.1, 0.4), 1.2
# Of the response. So plain a model misses that much of any plant, and the priors weigh against it.
_MODEL_ERROR = 0.015
# The change of slope from one segment to the next that is to be expected, as a share of the slope.
_SLOPE_CHANGE_STD = 0.5
# Of the mean slope of g, which must have an inverse.
_MIN_SLOPE = 0.1
# The residuals count as correlated over at most this many points.
_CORRELATED_POINTS = 20
# Each fit starts from the last, so it need not converge.
_MAX_EVALUATIONS = 10
_FIRST_GUESS = Dynamics(np.array([0.0, 2.0, 1.0, 0.0]))

ByInput = dict[int, Dynamics]


class OnlineFit:
    """For the inputs so far and one output, with the levels of each f and the knots of g."""

    def __init__(
        self, u: Array, y: Array, levels: dict[int, Array], knots: Array, was_at_rest: bool
    ) -> None:
        self._u, self._levels, self._stride = u, levels, -(-len(y) // _MAX_POINTS)
        self._ramps = {c: ramp_basis(u[:, c], at) for c, at in levels.items()}
        self._samples_since_step = {c: len(u) - int((u[:, c] != 0).argmax()) for c in levels}
        self._y, self._drifts = self._means(y), self._means(drift_basis(len(y), not was_at_rest))
        # A coarse sensor's error stays the same for long, so it counts as most of a step.
        moves = np.abs(np.diff(y))
        self._quantisation_error = max(ERROR_FLOOR, 0.7 * min(moves[moves > 1e-9], default=0.0))
        # Changes of g's slopes that leave its trend alone, or g would shrink to nothing.
        self._knots, segments = knots, ramp_basis(self._y, knots)
        self._slope_basis = null_space([(self._y - self._y.mean()) @ segments + 1e-30])
        fixed = np.hstack([-segments @ self._slope_basis, self._drifts])
        self._problem = OutputError(
            self._y, self._responses, fixed, len(u), prior=self._prior_residuals
        )

    def fit(self, model: OutputModel, searched: list[int]) -> OutputModel:
        """From an earlier model. The inputs in `searched` also start afresh from a grid."""
        dynamics = dict.fromkeys(self._levels, _FIRST_GUESS)
        dynamics |= {channel: path.dynamics for channel, path in model.paths.items()}
        self._set_priors(dynamics, model.corner)
        for _ in range(2):  # once more if the errors turn out other than the earlier model's
            if len(dynamics) > 1:
                dynamics = self._shared_if_better(dynamics)
            for channel in dynamics:
                is_fresh = channel in searched or channel not in model.paths
                starts = self._grid_search(dynamics, channel) if is_fresh else []
                fits = [self._refine(dynamics, [channel], s) for s in (dynamics[channel], *starts)]
                dynamics = min(fits, key=lambda fit: fit[0])[1]
            before = self._problem
            self._set_priors(dynamics, corner := self._best_corner(dynamics))
            if corner == before.corner and self._problem.error_std > before.error_std / 2:
                break
        return self._build_model(dynamics)

    def _best_corner(self, dynamics: ByInput) -> float:
        problems = (replace(self._problem, corner=corner, ridge=None) for corner in _CORNERS)
        powers = np.array(
            [np.square(p.solve(dynamics)[1]).mean() + ERROR_FLOOR**2 for p in problems]
        )
        return _CORNERS[(powers * _CORNER_COST ** np.arange(len(powers))).argmin()]

    def _set_priors(self, dynamics: ByInput, corner: float) -> None:
        """Rows that keep the curves smooth and the drift small, as far as the errors allow."""
        problem = replace(self._problem, corner=corner, ridge=None)
        (rows, places), drift_basis = problem.regression(dynamics), problem.whitened(self._drifts)
        linear, y = [rows[:, place].sum(axis=1) for place in places], rows[:, -1]
        gains = least_squares_fit(np.column_stack([*linear, drift_basis]), y)[0]
        errors, response = (least_squares_fit(x, y)[1] for x in (rows[:, :-1], drift_basis))
        # White noise of this size would leave a slow response as uncertain as these errors do.
        inflation = variance_inflation(errors, _CORRELATED_POINTS, ERROR_FLOOR)
        self._noise = float(np.sqrt((np.square(errors).mean() + ERROR_FLOOR**2) * inflation))
        error_std = float(np.hypot(self._noise, _MODEL_ERROR * np.linalg.norm(response)))
        unit = np.eye(rows.shape[1] - 1)
        slope_changes, drift = np.split(
            unit[places[-1].stop if places else 0 :], [self._slope_basis.shape[1]]
        )
        slopes = zip(places, gains, strict=False)
        changes = [np.diff(unit[place], axis=0) / (abs(gain) + 1e-9) for place, gain in slopes]
        changes.append(np.diff(self._slope_basis @ slope_changes, axis=0))
        ridge = error_std * np.vstack([np.vstack(changes) / _SLOPE_CHANGE_STD, drift[1:]])
        self._problem = replace(problem, ridge=ridge, error_std=error_std)

    def _shared_if_better(self, dynamics: ByInput) -> ByInput:
        """Inputs that move together can trap a search by paths. One for all paths gets it out."""
        slow = Dynamics(np.array([0.0, np.log(max(self._samples_since_step.values())), 2.0, 0.0]))
        cost, shared = self._refine(dynamics, [*dynamics], slow)
        saved = 4 * (len(dynamics) - 1)  # parameters, which count as in the AIC
        return shared if cost < self._problem.cost(dynamics) + saved else dynamics

    def _refine(
        self, dynamics: ByInput, channels: list[int], first: Dynamics
    ) -> tuple[float, ByInput]:
        """The cost and all dynamics, once those channels have the best that they can share."""
        start = dynamics | dict.fromkeys(channels, first)
        return self._problem.refine(start, [channels], 1e-2, _MAX_EVALUATIONS)

    def _grid_search(self, dynamics: ByInput, channel: int) -> list[Dynamics]:
        """The best lags; and any resonance or inverse response that does about as well."""
        others = [self._responses(c, own) for c, own in dynamics.items() if c != channel]
        whitened = self._problem.whitened
        basis = np.linalg.qr(whitened(np.hstack([*others, self._drifts])))[0]
        u, y, since = self._u[:, channel], whitened(self._y), self._samples_since_step[channel]
        delays = np.unique(np.geomspace(1, since, 60).astype(int)) - 1
        middles = np.arange(len(u) - 1 - self._stride // 2, -1, -self._stride)[: len(y)][::-1]
        delayed = (middles[:, None] - delays).clip(min=0)

        def best_dead_time(
            lag: float, damping: float, zero: float = 0.0
        ) -> tuple[float, list[float]]:
            parameters = [-0.5, np.log(lag), np.log(damping), zero]
            x = whitened(Dynamics(np.array(parameters)).response(u)[delayed])
            x -= basis @ (basis.T @ x)
            explained = (y @ x) ** 2 / (np.square(x).sum(axis=0) + 1e-20)
            return explained.max(), [delays[explained.argmax()] - 0.5, *parameters[1:]]

        lags = max(
            best_dead_time(lag, d) for lag in np.geomspace(0.5, 5 * since, 12) for d in (0.8, 4.0)
        )
        resonance = max(best_dead_time(lag, 0.05) for lag in np.geomspace(1, since / 3 + 1, 30))
        inverse = max(best_dead_time(lag, 0.9, -0.4) for lag in np.geomspace(2, 5 * since, 12))
        unexplained = y @ y - np.square(basis.T @ y).sum()
        rivals = (
            best
            for best in (resonance, inverse)
            if unexplained - best[0] < 2 * (unexplained - lags[0])
        )
        return [Dynamics(np.array(best[1])) for best in (lags, *rivals)]

    def _build_model(self, dynamics: ByInput) -> OutputModel:
        rows, places = self._problem.regression(dynamics)
        weights, errors = least_squares_fit(rows[:, :-1], rows[:, -1])
        paths, first, noise = {}, 0, max(self._noise, self._quantisation_error)
        for channel, place in zip(dynamics, places, strict=True):
            first, levels = place.stop, self._levels[channel]
            without = least_squares_fit(np.delete(rows[:, :-1], place, axis=1), rows[:, -1])[1]
            evidence = float(without @ without - errors @ errors) / noise**2
            is_monotonic = weights[place] * (weights[place] @ np.diff(levels)) > 0
            paths[channel] = ChannelModel(
                dynamics[channel], levels, weights[place] * is_monotonic, evidence
            )
        slope_changes, drift = np.split(weights[first:], [self._slope_basis.shape[1]])
        slopes = (1 + self._slope_basis @ slope_changes).clip(min=_MIN_SLOPE)
        curve = StaticNonlinearity(self._knots, ramp_basis(self._knots, self._knots) @ slopes)
        return OutputModel(paths, drift, curve, self._problem.corner)

    def _responses(self, channel: int, dynamics: Dynamics) -> Array:
        """A column for each segment of that input's static nonlinearity."""
        return self._means(dynamics.response(self._ramps[channel]))

    def _means(self, signals: Array) -> Array:
        return block_means(signals, self._stride)

    def _prior_residuals(self, channel: int, dynamics: Dynamics) -> list[float]:
        """The prior on a path's parameters, as residuals in standard deviations.

        A zero or a resonance costs up to 4. So does a dead time that blames the very first step.
        """
        (dead_time, log_lag, log_damping, zero), since = (
            dynamics.parameters,
            self._samples_since_step[channel],
        )
        return [
            4 * np.tanh(0.75 * zero),
            4 * np.tanh(min(log_damping - 1, 0.0) / 3),
            4 * dead_time / since,
            (log_lag - np.log(since)) / 2.5,
        ]
