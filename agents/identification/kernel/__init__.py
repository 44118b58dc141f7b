"""Identification of a nonlinear ARX model by Gaussian process regression.

It may import `diagnostics`, `dataset` and `agents.models`.
"""
