"""The integrator of the compiled plants."""

from collections.abc import Callable

from ddpc_gym.checks import Array
from ddpc_gym.compiling import inlined


@inlined
def runge_kutta(
    rates: Callable[[Array, Array, Array], None], x: Array, u: Array, h: float, work: Array
) -> None:
    """One classical step of length h, in place. `rates(x, u, out)` writes x' to `out`.

    `work` has three rows like x, so that nothing is allocated.
    """
    first, slope, point = work[0], work[1], work[2]
    for i in range(len(x)):
        first[i] = point[i] = x[i]
    for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        rates(point, u, slope)
        for i in range(len(x)):
            x[i] += h * weight * slope[i]
            point[i] = first[i] + h * ahead * slope[i]
