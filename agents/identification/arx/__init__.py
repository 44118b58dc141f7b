"""ARX and ARMAX identification, with Bayesian model averaging over the candidate structures.

It may import `dataset`, `hankel`, `diagnostics` and `agents.models`.
"""
