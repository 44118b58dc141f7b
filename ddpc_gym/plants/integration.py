"""The integrator of the compiled plants."""

from collections.abc import Callable

from ddpc_gym.checks import Array
from ddpc_gym.compiling import inlined


@inlined
def runge_kutta(
    derivatives: Callable[[Array, Array, Array], None], x: Array, u: Array, h: float, work: Array
) -> None:
    """One classical step of length h, in place. `rates(x, u, out)` writes x' to `out`.

    `work` has three rows like x, so that nothing is allocated.
    """
    x_start, slope, point = work[0], work[1], work[2]
    for i in range(len(x)):
        x_start[i] = point[i] = x[i]
    for weight, next_node in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        derivatives(point, u, slope)
        for i in range(len(x)):
            x[i] += h * weight * slope[i]
            point[i] = x_start[i] + h * next_node * slope[i]
