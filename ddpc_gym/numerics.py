"""The tolerances and the stand-ins for infinity that floating-point arithmetic calls for.

`ddpc_gym`, `agents` and `evaluation` share these values. The tolerances are rules of thumb for
float64. They are meant as relative errors, or for signals that are scaled to the order of 1.
"""

# Round-off in a well-conditioned computation stays below this. A bound is widened by as much where
# round-off must not decide on which side of it a value lies.
ROUND_OFF = 1e-9
# The step of a finite difference, and the smallest regularisation that keeps a least-squares
# problem or a covariance nonsingular. It is a few times the square root of the machine epsilon, so
# that 1 + SQRT_PRECISION^2 still differs from 1.
SQRT_PRECISION = 1e-7
# Two results of a numerical solver count as equal if they differ by less than this.
SOLVER_TOLERANCE = 1e-6
# A signal that reaches this magnitude has diverged: a simulation ends, or clips it there. Its
# square, as in a cost or a reward, still fits a float32.
DIVERGENCE_LIMIT = 1e18
# A bound of this magnitude or more stands for infinity, as in the quadratic-programming solvers.
# It lies below the largest float32, which Gymnasium's spaces often give for an unbounded signal.
NO_LIMIT = 1e30
