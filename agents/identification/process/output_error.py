"""The one output-error fitter: process models, by the error of a simulation from the inputs alone.

For one output, with a model G_j of each input's path and known regressors F,

    y = sum_j X_j(G_j) w_j + F w_0 + e.

The columns X_j are G_j's responses to its input, so the gains w_j are linear, as are an offset and
a drift. Variable projection (Golub and Pereyra) therefore solves for w by least squares inside a
bounded trust-region search over the parameters of G. That search minimises

    |H e|^2 / s^2  +  |L w|^2 / s^2  +  |prior(G)|^2,

where the high-pass H whitens a load that wanders, and the two priors are optional. It starts from
the models that it is given, so an earlier fit is a warm start. `form_selection` uses it on a whole
log, and `online_fit` during a step test.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from agents.linalg import all_pole_filter
from ddpc_gym.checks import Array

# By input: a `ProcessModel`, or `Dynamics`. Each has `numbers`, and `with_numbers`, `bounds` and
# `scales` for the search.
Models = Mapping[int, Any]


@dataclass(frozen=True)
class OutputError:
    """The output-error problem of one output.

    Attributes:
        y: The output, with the experiments end to end.
        responses: Gives X_j for an input and its model, by (row, column).
        fixed: F, by (row, column).
        longest: The longest experiment in steps, which bounds dead times and lags.
        starts: The rows at which the experiments after the first begin.
        corner: H's corner frequency in radians per row; 0 for no filter.
        ridge: L, with a column for each column of [X_j ..., F].
        prior: Gives residuals in standard deviations, for an input and its model.
        error_std: s.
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
        """H signals, from rest in each experiment: (1 - 1/z) / (1 - (1 - corner) / z)."""
        if not self.corner:
            return signals
        runs = np.split(signals, self.starts) if self.starts else [signals]
        changes = (np.concatenate([run[:1], run[1:] - run[:-1]]) for run in runs)
        return np.concatenate([all_pole_filter([1, self.corner - 1], each) for each in changes])

    def regression(self, models: Models) -> tuple[Array, list[slice]]:
        """[H X_j ..., H F, H y] above [L, 0], and the columns of each X_j in it."""
        blocks = [self.responses(channel, model) for channel, model in models.items()]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        rows = self.whitened(np.column_stack([*blocks, self.fixed, self.y]))
        if self.ridge is not None:
            rows = np.vstack([rows, np.column_stack([self.ridge, np.zeros(len(self.ridge))])])
        return rows, list(map(slice, ends[:-1], ends[1:]))

    def solve(self, models: Models) -> tuple[Array, Array]:
        """The best w for these models, and the residuals: H e, and then -L w."""
        rows = self.regression(models)[0]
        return least_squares_fit(rows[:, :-1], rows[:, -1])

    def cost(self, models: Models) -> float:
        """Half of the objective."""
        return float(np.square(self._with_prior(self.solve(models)[1], models)).sum() / 2)

    def refine(
        self, models: Models, groups: Sequence[Sequence[int]], tolerance: float, evaluations: int
    ) -> tuple[float, dict[int, Any]]:
        """Search the models of some inputs, with the others held. Returns `cost` and all models.

        Args:
            groups: The inputs to search. Those of one group share the first one's model.
            tolerance: The search ends when a step lowers the cost by less than this fraction.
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

        # A difference step changes one model, so the others' columns are kept.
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
            # SciPy asks for it at the point that it has just evaluated.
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
    """The Jacobian of f, by steps in proportion to `scales` and away from the nearer bound.

    The steps are far above round-off, since nearly equal lags cost a response half its digits.
    """
    steps = 1e-5 * scales * np.where(high - x < x - low, -1, 1)
    return np.column_stack([f(x + step) - at_x for step in np.diag(steps)]) / steps


def least_squares_fit(
    columns: Array, target: Array, norms: Array | None = None
) -> tuple[Array, Array]:
    """The weights of the columns, and the residuals, by the normal equations.

    A small ridge on the columns over their `norms` leaves out what is collinear to five digits.
    """
    norms = _norms(columns) if norms is None else norms
    scaled = columns / norms
    weights = np.linalg.solve(scaled.T @ scaled + 1e-10 * np.eye(len(norms)), scaled.T @ target)
    return (weights.T / norms).T, target - scaled @ weights


def _norms(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns)) + 1e-100
