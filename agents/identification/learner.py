"""When to learn and when to forget."""

from dataclasses import dataclass, replace

import numpy as np

from agents.identification.recursive import Estimate
from ddpc_gym import checks
from ddpc_gym.checks import Array

# Squared prediction errors this many times their expected size are a surprise.
_SURPRISE = 5.0
# How quickly the noise estimate follows, per update, and the least that it assumes.
_NOISE_RATE = 0.05
LEAST_VARIANCE = 1e-14
# Forgetting stops at the information in this many samples of the fitted data.
_FLOOR_SAMPLES = 20.0
# The log-likelihood ratio that decides between the two estimates.
_CONVINCING = 12.0


@dataclass
class Learner:
    """An estimate that gives up old data only on evidence that the plant has changed.

    A quiet loop says too little about the plant, so an estimate that always forgets drifts off.
    Here the one that forgets is only a challenger: it takes over once it has predicted better, by
    Wald's sequential test, and is set back whenever it has predicted worse.

    Attributes:
        estimate: The one to control with.
        challenger: The one that forgets.
        typical: The information R of one sample of the fitted data.
        variance: Each output's noise variance.
        lead: The challenger's log-likelihood ratio since the last decision.
        held: Surprising rows, which may be an outlier or a change.
    """

    estimate: Estimate
    challenger: Estimate
    typical: Array
    variance: Array
    lead: float
    held: Array

    @classmethod
    def of(cls, estimate: Estimate, samples: int, variance: Array) -> "Learner":
        typical = estimate.information / np.sqrt(samples)
        no_rows = np.zeros((0, sum(estimate.coefficients.shape)))
        return cls(estimate, estimate, typical, variance, 0.0, no_rows)

    def learn(self, rows: Array, forgetting: float, patience: int | None) -> bool:
        """Take in rows [phi, y], and say whether the estimate has moved.

        More than `patience` surprising rows on end are a sudden change; None looks for none.
        """
        surprise = self._surprise(rows)
        rows, self.held = np.concatenate((self.held, rows)), rows[:0]
        if patience is not None and surprise > _SURPRISE:
            if len(rows) <= patience:
                self.held = rows  # a blend of the old plant and the new would control neither
                return False
            # An estimate from n samples has errors of (regressors / n) times the noise variance.
            information = np.sqrt(len(self.typical) / surprise) * self.typical
            self.estimate = self.challenger = replace(self.estimate, information=information)
            self.lead = 0.0
        if forgetting < 1:
            self._challenge(rows, keep=forgetting ** len(rows))
        self.estimate = self.estimate.updated(rows)
        return True

    def _surprise(self, rows: Array) -> float:
        """The rows' squared errors relative to their expected size. Tracks the noise too."""
        weights = 1 / (1 + self.estimate.leverage(rows))
        ratio = weights @ np.square(self.estimate.errors(rows)) / (len(rows) * self.variance)
        # Capped, so that a change in the plant does not pass for noise.
        growth = 1 + _NOISE_RATE * (np.minimum(ratio, _SURPRISE) - 1)
        self.variance = np.maximum(self.variance * growth, LEAST_VARIANCE)
        return float(ratio.max())

    def _challenge(self, rows: Array, keep: float) -> None:
        gain = np.square(self.estimate.errors(rows)) - np.square(self.challenger.errors(rows))
        self.lead += float((gain / self.variance).sum()) / 2
        if self.lead > _CONVINCING:
            self.estimate, self.lead = self.challenger, 0.0
        elif self.lead < -_CONVINCING:
            self.challenger = replace(self.challenger, coefficients=self.estimate.coefficients)
            self.lead = 0.0
        floor = np.sqrt(_FLOOR_SAMPLES) * self.typical
        self.challenger = self.challenger.faded(keep, floor).updated(rows)

    def to_arrays(self) -> dict[str, Array]:
        both = (self.estimate, self.challenger)
        return {
            "coefficients": np.array([estimate.coefficients for estimate in both]),
            "information": np.array([estimate.information for estimate in both]),
            "typical": self.typical,
            "variance": self.variance,
            "lead": np.array([self.lead]),
            "held": self.held,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], outputs: int, size: int) -> "Learner":
        def read(name: str, *shape: int) -> Array:
            return checks.exact(name, arrays[name], shape)

        estimate, challenger = map(
            Estimate, read("coefficients", 2, outputs, size), read("information", 2, size, size)
        )
        held = read("held", len(arrays["held"]), size + outputs)
        typical, variance = read("typical", size, size), read("variance", outputs)
        return cls(estimate, challenger, typical, variance, read("lead", 1).item(), held)
