"""Distributions of a plant's white noise: uniform, Student's t, and Gaussian with outliers.

A `Setup` takes one as its `noise_kind`, and multiplies it by `noise_std`. Like an excitation, it is
any function (rng, samples, outputs) -> array of shape (samples, outputs). The default is Gaussian.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError, lookup
from ddpc_gym.signals.excitations import Excitation


@dataclass(frozen=True)
class Uniform:
    """Bounded noise: uniform within +-sqrt(3) times its standard deviation `noise_std`."""

    def __call__(self, rng: np.random.Generator, samples: int, outputs: int) -> Array:
        """Draw noise of unit variance, in shape (samples, outputs), from the generator `rng`."""
        return rng.uniform(-math.sqrt(3), math.sqrt(3), (samples, outputs))


@dataclass(frozen=True)
class StudentT:
    """Heavy-tailed noise: Student's t distribution, scaled to the standard deviation `noise_std`.

    Attributes:
        dof: The degrees of freedom, above 2 so that the variance is finite. Fewer give heavier
            tails.
    """

    dof: float = 3.0

    def __post_init__(self) -> None:
        if checks.number("dof", self.dof, most=1e9) <= 2:
            raise InputError(f"dof must be above 2, for a finite variance; got {self.dof!r}.")

    def __call__(self, rng: np.random.Generator, samples: int, outputs: int) -> Array:
        """Draw noise of unit variance, in shape (samples, outputs), from the generator `rng`."""
        return math.sqrt(1 - 2 / self.dof) * rng.standard_t(self.dof, (samples, outputs))


@dataclass(frozen=True)
class Outliers:
    """Contaminated Gaussian noise: that of `noise_std`, but for a few samples that are far larger.

    A seed gives the same noise as the default does, apart from those samples.

    Attributes:
        probability: The chance that a sample of one output is an outlier.
        factor: The outliers' standard deviation, as a multiple of `noise_std`.
    """

    probability: float = 0.01
    factor: float = 10.0

    def __post_init__(self) -> None:
        checks.number("probability", self.probability, most=1.0)
        checks.number("factor", self.factor, most=1e9)

    def __call__(self, rng: np.random.Generator, samples: int, outputs: int) -> Array:
        """Draw noise in shape (samples, outputs), whose usual samples have unit variance."""
        noise = rng.standard_normal((samples, outputs))
        return np.where(rng.random(noise.shape) < self.probability, self.factor * noise, noise)


# These names stand for a distribution with its default parameters. None is the Gaussian.
NOISES: dict[str, Any] = {
    "gaussian": lambda: None,
    "uniform": Uniform,
    "student-t": StudentT,
    "outliers": Outliers,
}


def as_noise(given: Any) -> Excitation | None:
    """Return a function or None unchanged, or the distribution of that name."""
    if isinstance(given, type):
        raise InputError(f"noise_kind must be an instance, such as {given.__name__}().")
    return given if given is None or callable(given) else lookup("noise_kind", given, NOISES)()
