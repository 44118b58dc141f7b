"""Closed-loop analysis: stability, margins, noise and simulations of a controller on models.

It may import `control`, `identification` and `models`. The review, `design` and the PID tuner all
use it.
"""
