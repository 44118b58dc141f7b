"""Online output-error identification of the rough model that steers the automatic step test.

The test refits each output after every input step, so a fit must take only tens of milliseconds.
The model (`OutputModel`) has the Hammerstein-Wiener form

    g(y) = sum_i G_i(s) f_i(u_i) + offset + drift + e

where f_i and g are piecewise-linear static nonlinearities, G_i has a dead time, two poles and a
zero, and e is the residual. A path is one term of the sum. Only the G_i need a nonlinear search.
`OutputError` eliminates the slopes, offset and drift, which enter linearly, by variable projection.

A test must act on its first few steps, which many models fit equally well. So this is a maximum a
posteriori estimate, whose heuristic priors favour the simplest model: linear f_i and g, no zero, no
resonance, a short dead time, and a response that is still going on rather than one that has ended.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from agents.identification.dataset import block_means
from agents.identification.process.output_error import OutputError, least_squares_fit
from agents.models.hammerstein_wiener import MIN_SLOPE, SLOPE_CHANGE_STD, StaticNonlinearity
from agents.models.miso_process import ChannelModel, Dynamics, OutputModel, drift_basis, ramp_basis
from agents.significance import ERROR_FLOOR, variance_inflation
from ddpc_gym.checks import Array

# The samples are block-averaged down to at most this many points, plenty for a dozen parameters.
# The step test plans its moves on as many points.
MAX_POINTS = 400
# Load disturbances and model errors drift, so the residuals may be high-pass filtered at one of
# `_CORNERS`, in radians per point. Each higher corner must cut their power by `_CORNER_COST` more.
_CORNERS, _CORNER_COST = (0.0, 0.1, 0.4), 1.2
# So simple a model is assumed to miss this fraction of the response, in RMS. The priors are
# weighted against that error as well as the noise.
_MODEL_ERROR = 0.015
# A search stops after this many evaluations. Each fit starts from the last, so it need not
# converge.
_MAX_EVALUATIONS = 10
_FIRST_GUESS = Dynamics(np.array([0.0, 2.0, 1.0, 0.0]))

ByInput = dict[int, Dynamics]


class OnlineFit:
    """The identification problem of one output, on the step test's data so far.

    Args:
        u: The scaled inputs, as changes from the start, of shape (samples, inputs).
        y: The scaled output, of shape (samples,).
        levels: The breakpoints of f_i, for each input that has moved.
        knots: The breakpoints of g.
        was_at_rest: Whether the plant started at rest. Otherwise the drift includes transients.
    """

    def __init__(
        self, u: Array, y: Array, levels: dict[int, Array], knots: Array, was_at_rest: bool
    ) -> None:
        self._u, self._levels, self._stride = u, levels, -(-len(y) // MAX_POINTS)
        self._ramps = {c: ramp_basis(u[:, c], at) for c, at in levels.items()}
        self._samples_since_step = {c: len(u) - int((u[:, c] != 0).argmax()) for c in levels}
        self._y, self._drifts = self._means(y), self._means(drift_basis(len(y), not was_at_rest))
        # Quantisation error does not average out, so it counts as most of a sensor step.
        moves = np.abs(np.diff(y))
        self._quantisation_error = max(ERROR_FLOOR, 0.7 * min(moves[moves > 1e-9], default=0.0))
        # The slopes of g may change only in ways that keep its linear trend. Otherwise the fit
        # would shrink g to zero.
        self._knots, segments = knots, ramp_basis(self._y, knots)
        self._slope_basis = null_space([(self._y - self._y.mean()) @ segments + 1e-30])
        fixed = np.hstack([-segments @ self._slope_basis, self._drifts])
        self._problem = OutputError(
            self._y, self._responses, fixed, len(u), prior=self._prior_residuals
        )

    def fit(self, model: OutputModel, searched: list[int]) -> OutputModel:
        """Fit a new model one path at a time, with the earlier `model` as a warm start.

        The inputs in `searched`, and any that are new to the model, also get a grid search.
        """
        dynamics = dict.fromkeys(self._levels, _FIRST_GUESS)
        dynamics |= {channel: path.dynamics for channel, path in model.paths.items()}
        self._set_priors(dynamics, model.corner)
        if len(dynamics) > 1:
            dynamics = self._shared_if_better(dynamics)
        for channel in dynamics:
            is_fresh = channel in searched or channel not in model.paths
            starts = self._grid_search(dynamics, channel) if is_fresh else []
            fits = [self._refine(dynamics, [channel], s) for s in (dynamics[channel], *starts)]
            dynamics = min(fits, key=lambda fit: fit[0])[1]
        self._set_priors(dynamics, self._best_corner(dynamics))
        return self._build_model(dynamics)

    def _best_corner(self, dynamics: ByInput) -> float:
        """Choose the high-pass corner with the lowest penalised residual power."""
        problems = (replace(self._problem, corner=corner, ridge=None) for corner in _CORNERS)
        powers = np.array(
            [np.square(p.solve(dynamics)[1]).mean() + ERROR_FLOOR**2 for p in problems]
        )
        return _CORNERS[(powers * _CORNER_COST ** np.arange(len(powers))).argmin()]

    def _set_priors(self, dynamics: ByInput, corner: float) -> None:
        """Estimate the error level, and weight the ridge penalty by it.

        The penalty keeps the nonlinearities smooth and the drift small.
        """
        problem = replace(self._problem, corner=corner, ridge=None)
        (rows, places), drift_basis = problem.regression(dynamics), problem.whitened(self._drifts)
        linear, y = [rows[:, place].sum(axis=1) for place in places], rows[:, -1]
        gains = least_squares_fit(np.column_stack([*linear, drift_basis]), y)[0]
        errors, response = (least_squares_fit(x, y)[1] for x in (rows[:, :-1], drift_basis))
        # White noise of this standard deviation would leave a slow response as uncertain as these
        # correlated residuals do.
        inflation = variance_inflation(errors, len(errors), ERROR_FLOOR)
        self._noise = float(np.sqrt((np.square(errors).mean() + ERROR_FLOOR**2) * inflation))
        error_std = float(np.hypot(self._noise, _MODEL_ERROR * np.linalg.norm(response)))
        unit = np.eye(rows.shape[1] - 1)
        slope_changes, drift = np.split(
            unit[places[-1].stop if places else 0 :], [self._slope_basis.shape[1]]
        )
        slopes = zip(places, gains, strict=False)
        changes = [np.diff(unit[place], axis=0) / (abs(gain) + 1e-9) for place, gain in slopes]
        changes.append(np.diff(self._slope_basis @ slope_changes, axis=0))
        ridge = error_std * np.vstack([np.vstack(changes) / SLOPE_CHANGE_STD, drift[1:]])
        self._problem = replace(problem, ridge=ridge, error_std=error_std)

    def _shared_if_better(self, dynamics: ByInput) -> ByInput:
        """Try the same dynamics for all paths, and keep them if they fit about as well.

        Inputs that move together can trap a path-by-path search in a local minimum. This escapes
        it.
        """
        slow = Dynamics(np.array([0.0, np.log(max(self._samples_since_step.values())), 2.0, 0.0]))
        cost, shared = self._refine(dynamics, [*dynamics], slow)
        # The parameters that sharing saves are credited as in Akaike's information criterion.
        saved = 4 * (len(dynamics) - 1)
        return shared if cost < self._problem.cost(dynamics) + saved else dynamics

    def _refine(
        self, dynamics: ByInput, channels: list[int], first: Dynamics
    ) -> tuple[float, ByInput]:
        """Optimise dynamics that `channels` share, from `first`. Return the cost and all paths."""
        start = dynamics | dict.fromkeys(channels, first)
        return self._problem.refine(start, [channels], 1e-2, _MAX_EVALUATIONS)

    def _grid_search(self, dynamics: ByInput, channel: int) -> list[Dynamics]:
        """Find starting points for one path on a grid of dead times, lags and dampings.

        The first is the best lag model. The best resonance and the best inverse response follow,
        each only if it leaves less than twice the residual sum of squares.
        """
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
            """Return the sum of squares explained at the best dead time, and the parameters."""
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
        """Solve for the linear parameters, and assemble the model with each path's evidence.

        A slope of f_i that opposes the overall gain is set to 0, which keeps f_i monotonic.
        """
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
        slopes = (1 + self._slope_basis @ slope_changes).clip(min=MIN_SLOPE)
        curve = StaticNonlinearity(self._knots, ramp_basis(self._knots, self._knots) @ slopes)
        return OutputModel(paths, drift, curve, self._problem.corner)

    def _responses(self, channel: int, dynamics: Dynamics) -> Array:
        """Return the path's response to each segment of its input nonlinearity, in columns."""
        return self._means(dynamics.response(self._ramps[channel]))

    def _means(self, signals: Array) -> Array:
        return block_means(signals, self._stride)

    def _prior_residuals(self, channel: int, dynamics: Dynamics) -> list[float]:
        """Return the prior on a path's parameters, as residuals in standard deviations.

        A zero or a resonance counts as up to 4 standard deviations, as does a dead time as long as
        the time since the input first moved. The lag's prior is log-normal around that time.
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
