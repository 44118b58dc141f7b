"""Closed-loop analysis: stability, margins, noise and simulations of a controller on models.

It may import `control`, `identification` and `models`. A controller's review, `design` and the
tuners all use it.
"""
