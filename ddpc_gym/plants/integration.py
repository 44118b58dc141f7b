"""The classical fourth-order Runge-Kutta method (RK4), for the Numba-compiled nonlinear plants.

For x' = f(x, u), with the input u held over a step of length h,

    k1 = f(x, u),  k2 = f(x + h k1 / 2, u),  k3 = f(x + h k2 / 2, u),  k4 = f(x + h k3, u),
    x_next = x + h (k1 + 2 k2 + 2 k3 + k4) / 6.
"""

from collections.abc import Callable

from ddpc_gym.checks import Array
from ddpc_gym.compiling import inlined


@inlined
def runge_kutta(
    derivatives: Callable[[Array, Array, Array], None], x: Array, u: Array, h: float, work: Array
) -> None:
    """Advance `x` in place by one RK4 step of length `h`.

    `derivatives(x, u, out)` writes x' to `out`. `work` is scratch space of shape (3, states), so
    that nothing is allocated.
    """
    x_start, slope, point = work[0], work[1], work[2]
    for i in range(len(x)):
        x_start[i] = point[i] = x[i]
    for weight, next_node in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        derivatives(point, u, slope)
        for i in range(len(x)):
            x[i] += h * weight * slope[i]
            point[i] = x_start[i] + h * next_node * slope[i]
