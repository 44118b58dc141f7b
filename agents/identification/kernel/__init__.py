"""Identification of a nonlinear ARX model by Gaussian process regression.

It may import `arx`, `dataset` and `agents.models`.
"""
