"""A test for direct feedthrough from the input u_k to the output y_k of the same sample.

The ARX fit uses it to decide whether u_k is a regressor. A correlation between u_k and y_k may come
from the plant's feedthrough, or from a controller that set u_k from y_k while the data was
recorded. The test is a heuristic. It fits ARX equations for y_k with and without u_k, and for u_k
with and without y_k, and compares them by the Bayesian information criterion (BIC).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.linalg import r_factor
from agents.models.arx import Indices, RegressorLayout
from agents.significance import DECISIVE_DEVIANCE
from ddpc_gym.checks import Array


class _Equation(NamedTuple):
    """The BIC of a fitted ARX equation, and its number of lags. Tuples compare by BIC first."""

    bic: float
    order: int


def has_feedthrough(
    factor: Array, layout: RegressorLayout, orders: Sequence[int], samples: int, inputs: int
) -> bool:
    """Whether u_k drives y_k directly, rather than y_k driving u_k or neither.

    Both directions explain the same correlation, and fit the data equally well. But the wrong one
    mixes the plant's equation with the controller's, and so needs more lags. Feedback is accepted
    only if its BIC is lower by `DECISIVE_DEVIANCE`, and adding y_k does not raise the order of the
    equation for u_k. An unclear case counts as feedthrough: leaving out a true one ruins the model,
    while a false one does harm only if the fed-back noise outweighs the dither.

    Args:
        factor: The R factor of the transposed one-step Hankel matrix.
        layout: The position of each signal among the factor's columns.
        orders: The numbers of lags to try, besides 0.
        samples: The number of samples behind the factor.
        inputs: The number of manipulated inputs. No controller sets the measured disturbances that
            follow them, so those are given in both directions.
    """
    (u, d), y = np.split(layout.u[0], [inputs]), layout.y[0]

    def best(targets: Indices, given: Indices) -> _Equation:
        equations = []
        for order in (0, *orders):
            regressors = np.append(layout.regressors(order, False), given)
            residual = r_factor(factor[:, np.append(regressors, targets)]).diagonal()
            misfit = samples * np.log(residual[len(regressors) :] ** 2).sum()
            complexity = len(regressors) * len(targets) * np.log(samples)
            equations.append(_Equation(misfit + complexity, order))
        return min(equations)

    y_alone, y_from_u = best(y, d), best(y, layout.u[0])
    u_alone, u_from_y = best(u, d), best(u, np.append(y, d))
    controller_fits_better = (
        y_alone.bic + u_from_y.bic + DECISIVE_DEVIANCE < y_from_u.bic + u_alone.bic
    )
    is_controller = controller_fits_better and u_from_y.order <= u_alone.order
    without = best(y, y[:0]) if d.size else y_alone
    return bool(y_from_u.bic < without.bic and not is_controller)
