"""Plant dynamics: the interface, linear state-space plants, Kalman predictors and LQG.

This package imports only the utilities of `ddpc_gym`.
"""

from ddpc_gym.dynamics.plant import LinearPlant, Plant

__all__ = ["LinearPlant", "Plant"]
