"""From a model to an input: model predictive control (MPC), and the PID law.

    problem, bounds, terminal    the cost and the limits
    optimisers/                  the condensed QP, successive QPs, and sampling
    qp/                          the quadratic program that they end in, and its solvers
    *_estimator(s), observer     from an observation to a model's state
    mpc                          the one controller, which joins these, and its `plan`
    hammerstein_wiener           that controller between static nonlinearities

It may import `agents.models`. It never sees data, and knows no method.
"""
