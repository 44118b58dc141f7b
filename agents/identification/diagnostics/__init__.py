"""Tests on a log before any model is trusted: excitation, feedback, and the range covered.

It may import `dataset`, `hankel` and `agents.models`, but no fitter.
"""
