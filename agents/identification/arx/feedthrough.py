"""Whether u_k drives y_k, or y_k drives u_k through a controller, or neither."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.identification.arx.evidence import HOPELESS
from agents.linalg import r_factor
from agents.models.arx import Indices, RegressorLayout
from ddpc_gym.checks import Array


class _Equation(NamedTuple):
    bic: float
    order: int


def has_feedthrough(
    factor: Array, layout: RegressorLayout, orders: Sequence[int], samples: int
) -> bool:
    """Both directions explain the same correlation, and fit the data equally well.

    But the wrong one mixes the plant's equation with the controller's, and so needs more lags. A
    controller is believed only if it gives the better BIC, and y_k makes the equation of u_k no
    longer. Doubt goes to the feedthrough: leaving out a true one ruins the model, while a false
    one does harm only if the feedback of noise outweighs the dither.
    """
    u, y, nothing = layout.u[0], layout.y[0], layout.y[0, :0]

    def best(targets: Indices, given: Indices) -> _Equation:
        equations = []
        for order in (0, *orders):
            regressors = np.append(layout.regressors(order, False), given)
            residual = r_factor(factor[:, np.append(regressors, targets)]).diagonal()
            misfit = samples * np.log(residual[len(regressors) :] ** 2).sum()
            complexity = len(regressors) * len(targets) * np.log(samples)
            equations.append(_Equation(misfit + complexity, order))
        return min(equations)

    y_alone, y_from_u = best(y, nothing), best(y, u)
    u_alone, u_from_y = best(u, nothing), best(u, y)
    controller_fits_better = y_alone.bic + u_from_y.bic + HOPELESS < y_from_u.bic + u_alone.bic
    is_controller = controller_fits_better and u_from_y.order <= u_alone.order
    return bool(y_from_u.bic < y_alone.bic and not is_controller)
