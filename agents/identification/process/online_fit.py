"""Fit the test's model to one output by the error of a simulation, within tens of milliseconds.

Only the dynamics are searched for; slopes, offset and drift are linear. A test must act on its
first few steps, which many models fit. So priors choose the plainest: straight curves, no zero, no
resonance, a short dead time, and a response that goes on rather than one that has ended.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from agents.identification.dataset import block_means
from agents.identification.process.output_error import high_passed
from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.models.miso_process import ChannelModel, Dynamics, OutputModel, drifts, ramps
from ddpc_gym.checks import Array

# Of the band. Errors below this are no evidence of anything.
EXACT = 1e-3
# Rows are averaged down to so many, which is plenty for a dozen numbers.
_POINTS = 400
# Loads and misfit wander. Each higher corner must cut the errors' power by a further fifth.
_CORNERS, _CORNER_COST = (0.0, 0.1, 0.4), 1.2
# Of the response. So plain a model misses that much of any plant, and the priors weigh against it.
_ROUGH = 0.015
# The change of slope from one segment to the next that is to be expected, as a share of the slope.
_BEND = 0.5
# Of the mean slope of g, which must have an inverse.
_LEAST_SLOPE = 0.1
# Each fit starts from the last, so it need not converge.
_EVALUATIONS = 10
_FIRST_GUESS = Dynamics(np.array([0.0, 2.0, 1.0, 0.0]))

ByInput = dict[int, Dynamics]


class Fitting:
    """For the inputs so far and one output, with the levels of each f and the knots of g."""

    def __init__(
        self, u: Array, y: Array, levels: dict[int, Array], knots: Array, was_at_rest: bool
    ) -> None:
        self._u, self._levels, self._stride = u, levels, -(-len(y) // _POINTS)
        self._ramps = {c: ramps(u[:, c], at) for c, at in levels.items()}
        self._since = {c: len(u) - int((u[:, c] != 0).argmax()) for c in levels}
        self._y, self._drifts = self._means(y), self._means(drifts(len(y), not was_at_rest))
        # A coarse sensor's error stays the same for long, so it counts as most of a step.
        moves = np.abs(np.diff(y))
        self._least_error = max(EXACT, 0.7 * min(moves[moves > 1e-9], default=0.0))
        # Changes of g's slopes that leave its trend alone, or g would shrink to nothing.
        self._knots, segments = knots, ramps(self._y, knots)
        self._bends = null_space([(self._y - self._y.mean()) @ segments + 1e-30])
        self._fixed = np.hstack([-segments @ self._bends, self._drifts])

    def improved(self, model: OutputModel, searched: list[int]) -> OutputModel:
        """From an earlier model. The inputs in `searched` also start afresh from a grid."""
        dynamics = dict.fromkeys(self._levels, _FIRST_GUESS)
        dynamics |= {channel: path.dynamics for channel, path in model.paths.items()}
        self._corner = model.corner
        self._set_priors(dynamics)
        for _ in range(2):  # once more if the errors turn out other than the earlier model's
            if len(dynamics) > 1:
                dynamics = self._shared_if_better(dynamics)
            for channel in dynamics:
                is_fresh = channel in searched or channel not in model.paths
                starts = self._on_grid(dynamics, channel) if is_fresh else []
                fits = [self._refined(dynamics, [channel], s) for s in (dynamics[channel], *starts)]
                dynamics = min(fits, key=lambda fit: fit[0])[1]
            corner, error, self._corner = self._corner, self._error, self._best_corner(dynamics)
            self._set_priors(dynamics)
            if self._corner == corner and self._error > error / 2:
                break
        return self._model(dynamics)

    def _best_corner(self, dynamics: ByInput) -> float:
        whole = np.hstack([*self._columns(dynamics).values(), self._fixed])
        errors = (_solved(high_passed(whole, c), high_passed(self._y, c))[1] for c in _CORNERS)
        powers = np.array([np.square(each).mean() + EXACT**2 for each in errors])
        return _CORNERS[(powers * _CORNER_COST ** np.arange(len(powers))).argmin()]

    def _set_priors(self, dynamics: ByInput) -> None:
        """Rows that keep the curves smooth and the drift small, as far as the errors allow."""
        columns, y = self._columns(dynamics), self._whitened(self._y)
        straight = [own.sum(axis=1, keepdims=True) for own in columns.values()]
        gains = _solved(self._whitened(np.hstack([*straight, self._drifts])), y)[0]
        weights, errors = _solved(self._whitened(np.hstack([*columns.values(), self._fixed])), y)
        response = _solved(self._whitened(self._drifts), y)[1]
        self._noise = _white_error(errors)
        self._error = float(np.hypot(self._noise, _ROUGH * np.linalg.norm(response)))
        counts = [own.shape[1] for own in columns.values()] + [self._bends.shape[1]]
        *slopes, bends, drift = np.split(np.eye(len(weights)), np.cumsum(counts))
        rows = [
            np.diff(own, axis=0) / (abs(g) + 1e-9) for own, g in zip(slopes, gains, strict=False)
        ]
        rows.append(np.diff(self._bends @ bends, axis=0))
        self._prior = self._error * np.vstack([np.vstack(rows) / _BEND, drift[1:]])
        self._target = np.append(y, np.zeros(len(self._prior)))

    def _shared_if_better(self, dynamics: ByInput) -> ByInput:
        """Inputs that move together can trap a search by paths. One for all paths gets it out."""
        slow = Dynamics(np.array([0.0, np.log(max(self._since.values())), 2.0, 0.0]))
        shared = self._refined(dynamics, [*dynamics], slow)
        cost = np.square(self._errors(dynamics, self._columns(dynamics))).sum() / 2
        return shared[1] if shared[0] < cost + 4 * (len(dynamics) - 1) else dynamics  # as by AIC

    def _errors(self, dynamics: ByInput, columns: dict[int, Array]) -> Array:
        misfit = _solved(self._regressors(columns), self._target)[1] / self._error
        return np.append(misfit, [_oddness(d.numbers, self._since[c]) for c, d in dynamics.items()])

    def _refined(
        self, dynamics: ByInput, channels: list[int], first: Dynamics
    ) -> tuple[float, ByInput]:
        """The cost and all dynamics, once those channels have the best that they can share."""
        columns, rows = self._columns(dynamics), len(self._u)

        def errors(x: Array) -> Array:
            own = dict.fromkeys(channels, Dynamics(x))
            return self._errors(dynamics | own, columns | self._columns(own))

        low, high = np.array([[-1, -2, -6, -100], [rows, np.log(30 * rows), 6, 100]])
        start = first.numbers.clip(low, high)
        found = least_squares(
            errors,
            start,
            bounds=(low, high),
            x_scale=[1 + abs(start[0]) / 5, 0.3, 1, 0.3],
            ftol=1e-2,
            max_nfev=_EVALUATIONS,
        )
        return found.cost, dynamics | dict.fromkeys(channels, Dynamics(found.x))

    def _on_grid(self, dynamics: ByInput, channel: int) -> list[Dynamics]:
        """The best lags; and any resonance or inverse response that does about as well."""
        others = self._columns({c: own for c, own in dynamics.items() if c != channel})
        basis = np.linalg.qr(self._whitened(np.hstack([*others.values(), self._drifts])))[0]
        u, y, since = self._u[:, channel], self._whitened(self._y), self._since[channel]
        waits = np.unique(np.geomspace(1, since, 60).astype(int)) - 1
        middles = np.arange(len(u) - 1 - self._stride // 2, -1, -self._stride)[: len(y)][::-1]
        delayed = (middles[:, None] - waits).clip(min=0)

        def tried(lag: float, damping: float, zero: float = 0.0) -> tuple[float, list[float]]:
            numbers = [-0.5, np.log(lag), np.log(damping), zero]
            x = self._whitened(Dynamics(np.array(numbers)).response(u)[delayed])
            x -= basis @ (basis.T @ x)
            explained = (y @ x) ** 2 / (np.square(x).sum(axis=0) + 1e-20)
            return explained.max(), [waits[explained.argmax()] - 0.5, *numbers[1:]]

        lags = max(tried(lag, d) for lag in np.geomspace(0.5, 5 * since, 12) for d in (0.8, 4.0))
        swing = max(tried(lag, 0.05) for lag in np.geomspace(1, since / 3 + 1, 30))
        inverse = max(tried(lag, 0.9, -0.4) for lag in np.geomspace(2, 5 * since, 12))
        left = y @ y - np.square(basis.T @ y).sum()
        rivals = (best for best in (swing, inverse) if left - best[0] < 2 * (left - lags[0]))
        return [Dynamics(np.array(best[1])) for best in (lags, *rivals)]

    def _model(self, dynamics: ByInput) -> OutputModel:
        regressors = self._regressors(columns := self._columns(dynamics))
        weights, errors = _solved(regressors, self._target)
        paths, first, noise = {}, 0, max(self._noise, self._least_error)
        for channel, own in columns.items():
            place, levels = slice(first, first := first + own.shape[1]), self._levels[channel]
            without = _solved(np.delete(regressors, place, axis=1), self._target)[1]
            evidence = float(without @ without - errors @ errors) / noise**2
            is_monotonic = weights[place] * (weights[place] @ np.diff(levels)) > 0
            paths[channel] = ChannelModel(
                dynamics[channel], levels, weights[place] * is_monotonic, evidence
            )
        bends, drift = np.split(weights[first:], [self._bends.shape[1]])
        slopes = (1 + self._bends @ bends).clip(min=_LEAST_SLOPE)
        curve = StaticNonlinearity(self._knots, ramps(self._knots, self._knots) @ slopes)
        return OutputModel(paths, drift, curve, self._corner)

    def _columns(self, dynamics: ByInput) -> dict[int, Array]:
        return {c: self._means(own.response(self._ramps[c])) for c, own in dynamics.items()}

    def _regressors(self, columns: dict[int, Array]) -> Array:
        return np.vstack([self._whitened(np.hstack([*columns.values(), self._fixed])), self._prior])

    def _whitened(self, signals: Array) -> Array:
        return high_passed(signals, self._corner)

    def _means(self, signals: Array) -> Array:
        return block_means(signals, self._stride)


def _oddness(numbers: Array, since: int) -> list[float]:
    """In standard deviations, for an input that first moved so many samples ago.

    A zero or a resonance costs up to 4. So does a dead time that blames the very first step.
    """
    dead_time, log_lag, log_damping, zero = numbers
    return [
        4 * np.tanh(0.75 * zero),
        4 * np.tanh(min(log_damping - 1, 0.0) / 3),
        4 * dead_time / since,
        (log_lag - np.log(since)) / 2.5,
    ]


def _solved(columns: Array, target: Array) -> tuple[Array, Array]:
    """The weights of the columns, and the errors."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-100
    scaled = columns / sizes
    weights = np.linalg.solve(scaled.T @ scaled + 1e-10 * np.eye(len(sizes)), scaled.T @ target)
    return weights / sizes, target - scaled @ weights


def _white_error(errors: Array) -> float:
    """The size of white noise that would leave as much doubt about a slow response."""
    power = errors @ errors + len(errors) * EXACT**2
    alike = np.clip(errors[1:] @ errors[:-1] / power, 0.0, 0.9)
    return float(np.sqrt(power / len(errors) * (1 + alike) / (1 - alike)))
