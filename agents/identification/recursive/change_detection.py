"""When to learn and when to forget."""

from dataclasses import dataclass, field, replace

import numpy as np

from agents.identification.recursive.least_squares import Estimate
from ddpc_gym import checks
from ddpc_gym.checks import Array

# Squared prediction errors this many times their expected size are a surprise.
_MAX_ERROR_RATIO = 5.0
# How quickly the noise estimate follows, per update, and the least that it assumes.
_NOISE_RATE = 0.05
LEAST_VARIANCE = 1e-14
# Forgetting stops at the information in this many samples of the fitted data.
_FLOOR_SAMPLES = 20.0
# The log-likelihood ratio that decides between the two estimates.
_SPRT_THRESHOLD = 12.0
# The rows over which the fitted estimate is compared with the learnt one: too many for luck.
_COMPARED_ROWS = 10


@dataclass
class Learner:
    """An estimate that gives up old data only on evidence that the plant has changed.

    A quiet loop says too little about the plant, so an estimate that always forgets drifts off.
    Here the one that forgets is only a challenger: it takes over once it has predicted better, by
    Wald's sequential test, and is set back whenever it has predicted worse.

    Attributes:
        estimate: The one to control with.
        challenger: The one that forgets.
        fitted: The one from the fitted data alone.
        typical: The information R of one sample of the fitted data.
        variance: Each output's noise variance.
        lead: The challenger's log-likelihood ratio since the last decision.
        held: Surprising rows, which may be an outlier or a change.
        misses: The latest rows' squared errors over the noise variance: learnt, and fitted.
    """

    estimate: Estimate
    challenger: Estimate
    fitted: Estimate
    typical: Array
    variance: Array
    lead: float
    held: Array
    recent_errors: Array = field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def of(cls, estimate: Estimate, samples: int, variance: Array) -> "Learner":
        typical = estimate.information / np.sqrt(samples)
        no_rows = np.zeros((0, sum(estimate.coefficients.shape)))
        return cls(estimate, estimate, estimate, typical, variance, 0.0, no_rows)

    def learn(self, rows: Array, forgetting: float, patience: int | None) -> bool:
        """Take in rows [phi, y], and say whether the estimate has moved.

        More than `patience` surprising rows on end are a sudden change; None looks for none.
        """
        if patience is not None and self._has_changed_back(rows):
            self.start_over()
            return True
        error_ratio = self._error_ratio(rows)
        rows, self.held = np.concatenate((self.held, rows)), rows[:0]
        if patience is not None and error_ratio > _MAX_ERROR_RATIO:
            if len(rows) <= patience:
                self.held = rows  # a blend of the old plant and the new would control neither
                return False
            # An estimate from n samples has errors of (regressors / n) times the noise variance.
            information = np.sqrt(len(self.typical) / error_ratio) * self.typical
            self.estimate = self.challenger = replace(self.estimate, information=information)
            self.lead = 0.0
        if forgetting < 1:
            self._update_challenger(rows, batch_forgetting=forgetting ** len(rows))
        self.estimate = self.estimate.updated(rows)
        return True

    def staleness(self, coefficients: Array) -> float:
        """What other coefficients add to the errors on the data, over what the estimate's own
        error does: that is the noise variance, once for each coefficient.
        """
        change = (coefficients - self.estimate.coefficients) @ self.estimate.information.T
        return float((np.square(change).sum(axis=1) / self.variance).max()) / change.shape[1]

    def start_over(self) -> None:
        """Forget all that was learnt since the fit."""
        self.estimate = self.challenger = self.fitted
        self.lead, self.held = 0.0, self.held[:0]
        self.recent_errors = self.recent_errors[:0]

    def _has_changed_back(self, rows: Array) -> bool:
        """Whether the fitted estimate predicts far better, as once an actuator has come free."""
        both = [
            np.square(e.errors(rows)) @ (1 / self.variance) for e in (self.estimate, self.fitted)
        ]
        self.recent_errors = np.vstack([self.recent_errors, np.transpose(both)])[
            -max(_COMPARED_ROWS, len(rows)) :
        ]
        learnt, fitted = self.recent_errors.sum(axis=0)
        return (
            len(self.recent_errors) >= _COMPARED_ROWS
            and learnt > _MAX_ERROR_RATIO * fitted + 2 * _SPRT_THRESHOLD
        )

    def _error_ratio(self, rows: Array) -> float:
        """The rows' squared errors relative to their expected size. Tracks the noise too."""
        weights = 1 / (1 + self.estimate.leverage(rows))
        ratio = weights @ np.square(self.estimate.errors(rows)) / (len(rows) * self.variance)
        # Capped, so that a change in the plant does not pass for noise.
        growth = 1 + _NOISE_RATE * (np.minimum(ratio, _MAX_ERROR_RATIO) - 1)
        self.variance = np.maximum(self.variance * growth, LEAST_VARIANCE)
        return float(ratio.max())

    def _update_challenger(self, rows: Array, batch_forgetting: float) -> None:
        current, challenger = self.estimate.errors(rows), self.challenger.errors(rows)
        improvement = np.square(current) - np.square(challenger)
        self.lead += float((improvement / self.variance).sum()) / 2
        if self.lead > _SPRT_THRESHOLD:
            self.estimate, self.lead = self.challenger, 0.0
        elif self.lead < -_SPRT_THRESHOLD:
            self.challenger = replace(self.challenger, coefficients=self.estimate.coefficients)
            self.lead = 0.0
        floor = np.sqrt(_FLOOR_SAMPLES) * self.typical
        self.challenger = self.challenger.faded(batch_forgetting, floor).updated(rows)

    def to_arrays(self) -> dict[str, Array]:
        both = (self.estimate, self.challenger)
        return {
            "coefficients": np.array([estimate.coefficients for estimate in both]),
            "information": np.array([estimate.information for estimate in both]),
            "fitted": np.vstack([self.fitted.coefficients, self.fitted.information]),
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
        fitted = estimate  # the best that formats 1 and 2 hold
        if "fitted" in arrays:
            fitted = Estimate(*np.vsplit(read("fitted", outputs + size, size), [outputs]))
        held = read("held", len(arrays["held"]), size + outputs)
        typical, variance = read("typical", size, size), read("variance", outputs)
        return cls(estimate, challenger, fitted, typical, variance, read("lead", 1).item(), held)
