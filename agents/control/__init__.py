"""From a model to an input: model predictive control (MPC), and the PID law.

    problem, bounds, terminal    the cost and the limits
    optimisers/                  the condensed QP, successive QPs, and sampling
    *_estimator(s), observer     from an observation to a model's state
    mpc                          the one controller, which joins these
    hammerstein_wiener           that controller between static nonlinearities

It may import `agents.models`. It never sees data, and knows no method.
"""
