"""Models that predict a plant's outputs. They know no limit, cost or feedback.

It imports only `ddpc_gym` and the linear algebra of `agents`. Fitting is in `identification`.
"""
