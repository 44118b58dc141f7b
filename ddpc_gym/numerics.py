"""The tolerances and the stand-ins for infinity that floating-point arithmetic calls for.

All three packages take them from here. The tolerances are relative, so they apply to signals that
have been scaled to the order of 1.
"""

# Round-off in a well-conditioned computation stays below this. A bound is widened by as much where
# round-off must not decide on which side of it a value lies.
ROUND_OFF = 1e-9
# This is a little above the square root of the machine precision, so its square can still be told
# from zero beside 1. It is the size of a finite difference, and of the smallest regulariser that
# keeps a sum of squares or a covariance regular.
SQRT_PRECISION = 1e-7
# Two results of a solver that agree to this are equal.
SOLVER_TOLERANCE = 1e-6
# A signal that reaches this magnitude has diverged, and simulations clip it there. Its square, as
# in a cost or a reward, still fits a float32.
DIVERGENCE_LIMIT = 1e18
# A bound of this magnitude or more stands for infinity. The solvers take it so, and Gymnasium's
# spaces often give the largest float32 for an unbounded signal.
NO_LIMIT = 1e30
