"""The released path of `QuadrupleTank`."""

from ddpc_gym.plants.quadruple_tank import QuadrupleTank

__all__ = ["QuadrupleTank"]
