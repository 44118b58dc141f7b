"""Output-error identification of process models, by separable nonlinear least squares.

An output-error fit minimises the error of a simulation from the inputs alone. `form_selection` uses
this one on a whole log, and `online_fit` during a step test. The model of one output y is

    y = sum_j X_j(G_j) w_j + F w_0 + e

where G_j is the dynamics from input j, the columns of X_j are its responses to that input, and F
holds known regressors such as an offset and a drift. The weights w, which include the gains, enter
linearly. Variable projection (Golub and Pereyra) therefore solves for w by least squares inside a
bounded trust-region search over the parameters of G. That search minimises

    |H e|^2 / s^2  +  |L w|^2 / s^2  +  |prior(G)|^2

where the high-pass filter H whitens a drifting load disturbance, and s is the standard deviation of
the error. The ridge penalty L and the prior on G are optional. The search is local and starts from
the models that it is given, so an earlier fit serves as a warm start.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from agents.linalg import all_pole_filter
from ddpc_gym.checks import Array

# These are the G_j by input, each a `ProcessModel` or a `Dynamics`. The search needs their
# `parameters`, `with_parameters`, `bounds` and `scales`.
Models = Mapping[int, Any]


@dataclass(frozen=True)
class OutputError:
    """The output-error problem of one output.

    Attributes:
        y: The output, with the experiments concatenated, of shape (rows,).
        responses: A function from an input's index and its model to X_j, of shape (rows, columns).
        fixed: The known regressors F, of shape (rows, columns).
        longest: The length of the longest experiment in steps, which bounds dead times and lags.
        starts: The rows at which the experiments after the first begin.
        corner: The corner frequency of H in radians per row, or 0 for no filter.
        ridge: The penalty L, with a column for each column of [X_j ..., F].
        prior: A function from an input's index and its model to residuals in standard deviations.
        error_std: The standard deviation s, which weights the data against `prior`.
    """

    y: Array
    responses: Callable[[int, Any], Array]
    fixed: Array
    longest: int
    starts: Sequence[int] = ()
    corner: float = 0.0
    ridge: Array | None = None
    prior: Callable[[int, Any], Sequence[float]] | None = None
    error_std: float = 1.0

    def whitened(self, signals: Array) -> Array:
        """Apply H(z) = (1 - 1/z) / (1 - (1 - corner) / z), from rest in each experiment."""
        if not self.corner:
            return signals
        runs = np.split(signals, self.starts) if self.starts else [signals]
        changes = (np.concatenate([run[:1], run[1:] - run[:-1]]) for run in runs)
        return np.concatenate([all_pole_filter([1, self.corner - 1], each) for each in changes])

    def regression(self, models: Models) -> tuple[Array, list[slice]]:
        """Return the matrix [H X_j ..., H F, H y] stacked on [L, 0], and each X_j's columns."""
        blocks = [self.responses(channel, model) for channel, model in models.items()]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        rows = self.whitened(np.column_stack([*blocks, self.fixed, self.y]))
        if self.ridge is not None:
            rows = np.vstack([rows, np.column_stack([self.ridge, np.zeros(len(self.ridge))])])
        return rows, list(map(slice, ends[:-1], ends[1:]))

    def solve(self, models: Models) -> tuple[Array, Array]:
        """Return the best weights w for these models, and the residuals H e followed by -L w."""
        rows = self.regression(models)[0]
        return least_squares_fit(rows[:, :-1], rows[:, -1])

    def cost(self, models: Models) -> float:
        """Return half of the objective, at the best weights for these models."""
        return float(np.square(self._with_prior(self.solve(models)[1], models)).sum() / 2)

    def refine(
        self, models: Models, groups: Sequence[Sequence[int]], tolerance: float, evaluations: int
    ) -> tuple[float, dict[int, Any]]:
        """Optimise the models of some inputs, with the others held fixed.

        Args:
            models: The starting model of every input.
            groups: The inputs to optimise. Those in one group share a model, which starts from that
                of the first.
            tolerance: The search ends when a step lowers the cost by less than this fraction.
            evaluations: The maximum number of evaluations, not counting those for the Jacobian.

        Returns:
            The `cost` at the end, and the models of all inputs.
        """
        from scipy.optimize import least_squares

        (rows, places), firsts = self.regression(models), [models[group[0]] for group in groups]
        searched = [channel for group in groups for channel in group]
        place = dict(zip(models, places, strict=True))
        own = np.concatenate([np.arange(rows.shape[1])[place[channel]] for channel in searched])
        # The columns that the search leaves alone are projected out once.
        held = np.delete(rows[:, :-1], own, axis=1)
        basis = orth(held / _norms(held))
        target = rows[:, -1] - basis @ (basis.T @ rows[:, -1])
        ends = np.cumsum([len(model.parameters) for model in firsts])

        last: list[Array] = []

        def trial(x: Array) -> dict[int, Any]:
            parts = zip(groups, firsts, np.split(x, ends[:-1]), strict=True)
            moved = [
                (group, first.with_parameters(parameters)) for group, first, parameters in parts
            ]
            return {**models, **{channel: model for group, model in moved for channel in group}}

        # A finite-difference step changes one model only, so the others' columns are cached.
        @functools.lru_cache(maxsize=8 * len(searched))
        def projected(channel: int, parameters: tuple[float, ...]) -> tuple[Array, Array]:
            model, columns = (
                models[channel].with_parameters(np.array(parameters)),
                rows[:, place[channel]],
            )
            columns[: len(self.y)] = self.whitened(self.responses(channel, model))
            return columns - basis @ (basis.T @ columns), _norms(columns)

        def residuals(x: Array) -> Array:
            moved = trial(x)
            blocks = (projected(c, tuple(moved[c].parameters)) for c in searched)
            rest, norms = (np.hstack(part) for part in zip(*blocks, strict=True))
            last[:] = [self._with_prior(least_squares_fit(rest, target, norms)[1], moved)]
            return last[0]

        def jacobian(x: Array) -> Array:
            # SciPy asks for the Jacobian at the point that it has just evaluated.
            return forward_differences(residuals, x, last[0], scales, *bounds)

        bounds = np.hstack([model.bounds(self.longest) for model in firsts])
        start = np.concatenate([model.parameters for model in firsts]).clip(*bounds)
        scales = np.concatenate([model.scales() for model in firsts])
        found = least_squares(
            residuals, start, jacobian, bounds, x_scale=scales, ftol=tolerance, max_nfev=evaluations
        )
        return found.cost, trial(found.x)

    def _with_prior(self, errors: Array, models: Models) -> Array:
        priors = [self.prior(*each) for each in models.items()] if self.prior else []
        return np.concatenate([errors / self.error_std, *priors])


def forward_differences(
    f: Callable[[Array], Array], x: Array, at_x: Array, scales: Array, low: Array, high: Array
) -> Array:
    """Return the Jacobian of `f` at `x` by one-sided finite differences. `at_x` is f(x).

    The steps are proportional to `scales`, and point away from the nearer of the bounds `low` and
    `high`. They are far above round-off, because a response with nearly equal lags loses half its
    digits.
    """
    steps = 1e-5 * scales * np.where(high - x < x - low, -1, 1)
    return np.column_stack([f(x + step) - at_x for step in np.diag(steps)]) / steps


def least_squares_fit(
    columns: Array, target: Array, norms: Array | None = None
) -> tuple[Array, Array]:
    """Solve a linear least-squares problem by the normal equations. Return weights and residuals.

    The columns are divided by `norms`, by default their own. A small ridge penalty then suppresses
    any direction in which they are collinear to five digits.
    """
    norms = _norms(columns) if norms is None else norms
    scaled = columns / norms
    weights = np.linalg.solve(scaled.T @ scaled + 1e-10 * np.eye(len(norms)), scaled.T @ target)
    return (weights.T / norms).T, target - scaled @ weights


def _norms(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns)) + 1e-100
