"""Recursive least squares that discards old data only on evidence that the plant has changed.

This is the online estimator of `AdaptiveSPC`. A quiet loop says too little about the plant, so an
estimate that always forgets drifts off. Three tests decide instead, the last two heuristic:

- Slow change: a second estimate, the challenger, runs with exponential forgetting. By Wald's
  sequential probability ratio test (SPRT), it takes over once it has predicted decisively better.
  Its coefficients are reset once it has predicted decisively worse.
- Sudden change: if the prediction errors stay far above the noise for longer than an outlier could
  explain, the information matrix is reset to a small one (covariance resetting).
- Change back: if the original offline fit predicts far better, the estimate returns to it.

Data comes as rows [phi, y] of regressors and outputs, in scaled units.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from agents.identification.recursive.least_squares import Estimate
from agents.significance import DECISIVE_DEVIANCE
from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION

# Squared prediction errors above this multiple of their expected value are suspect.
_MAX_ERROR_RATIO = 5.0
# The noise variance is an exponential moving average, with this weight on each update.
_NOISE_RATE = 0.05
# Forgetting never lowers the information matrix below that of this many offline samples.
_FLOOR_SAMPLES = 20.0
# The offline fit is compared with the current estimate over this many rows, too many for luck.
_COMPARED_ROWS = 10


@dataclass
class AdaptiveEstimator:
    """A recursive least-squares estimate, with the state of its tests for a change.

    Attributes:
        estimate: The estimate to control with.
        challenger: The estimate with exponential forgetting.
        fitted: The estimate from the offline data alone.
        typical: The R factor of the mean information in one sample of the offline data.
        variance: Each output's noise variance.
        lead: The challenger's log-likelihood ratio since the SPRT's last decision. The SPRT decides
            when twice the ratio exceeds `DECISIVE_DEVIANCE` in magnitude.
        held: Rows with large errors, held back until they prove an outlier or a change.
        recent_errors: The latest rows' squared errors over the noise variance, with one column for
            `estimate` and one for `fitted`.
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
    def of(cls, estimate: Estimate, samples: int, variance: Array) -> "AdaptiveEstimator":
        """Start from an offline fit to `samples` samples, with each output's noise variance."""
        typical = estimate.information / np.sqrt(samples)
        no_rows = np.zeros((0, sum(estimate.coefficients.shape)))
        return cls(estimate, estimate, estimate, typical, variance, 0.0, no_rows)

    def learn(self, rows: Array, forgetting: float, patience: int | None) -> bool:
        """Process rows [phi, y], and return whether the estimate has changed.

        Args:
            rows: The new samples.
            forgetting: The challenger's forgetting factor per row. With 1, no challenger runs.
            patience: More than this many consecutive rows with large errors count as a sudden
                change. None turns off the tests for a sudden change and for a change back.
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
            # An estimate from n samples has errors of (regressors / n) times the noise variance,
            # so keep the information of the n that would explain the observed errors.
            information = np.sqrt(len(self.typical) / error_ratio) * self.typical
            self.estimate = self.challenger = replace(self.estimate, information=information)
            self.lead = 0.0
        if forgetting < 1:
            self._update_challenger(rows, batch_forgetting=forgetting ** len(rows))
        self.estimate = self.estimate.updated(rows)
        return True

    def staleness(self, coefficients: Array) -> float:
        """Measure how far other coefficients lie from the estimate, relative to its own error.

        The result is the squared Mahalanobis distance per coefficient, for the worst output. The
        estimate's own error is expected to give 1.
        """
        change = (coefficients - self.estimate.coefficients) @ self.estimate.information.T
        return float((np.square(change).sum(axis=1) / self.variance).max()) / change.shape[1]

    def start_over(self) -> None:
        """Return to the offline fit, and forget all but the noise variance learnt since."""
        self.estimate = self.challenger = self.fitted
        self.lead, self.held = 0.0, self.held[:0]
        self.recent_errors = self.recent_errors[:0]

    def _has_changed_back(self, rows: Array) -> bool:
        """Whether the offline fit predicts far better, as once a stuck actuator has come free."""
        both = [
            np.square(e.errors(rows)) @ (1 / self.variance) for e in (self.estimate, self.fitted)
        ]
        self.recent_errors = np.vstack([self.recent_errors, np.transpose(both)])[
            -max(_COMPARED_ROWS, len(rows)) :
        ]
        learnt, fitted = self.recent_errors.sum(axis=0)
        return (
            len(self.recent_errors) >= _COMPARED_ROWS
            and learnt > _MAX_ERROR_RATIO * fitted + DECISIVE_DEVIANCE
        )

    def _error_ratio(self, rows: Array) -> float:
        """Update the noise variance, and return the worst output's normalised squared error."""
        weights = 1 / (1 + self.estimate.leverage(rows))
        ratio = weights @ np.square(self.estimate.errors(rows)) / (len(rows) * self.variance)
        # The cap keeps a change in the plant from passing for noise. The floor is for exact data.
        growth = 1 + _NOISE_RATE * (np.minimum(ratio, _MAX_ERROR_RATIO) - 1)
        self.variance = np.maximum(self.variance * growth, SQRT_PRECISION**2)
        return float(ratio.max())

    def _update_challenger(self, rows: Array, batch_forgetting: float) -> None:
        """Run one step of the SPRT, and then update the challenger with forgetting."""
        current, challenger = self.estimate.errors(rows), self.challenger.errors(rows)
        improvement = np.square(current) - np.square(challenger)
        self.lead += float((improvement / self.variance).sum()) / 2
        if 2 * self.lead > DECISIVE_DEVIANCE:
            self.estimate, self.lead = self.challenger, 0.0
        elif 2 * self.lead < -DECISIVE_DEVIANCE:
            self.challenger = replace(self.challenger, coefficients=self.estimate.coefficients)
            self.lead = 0.0
        floor = np.sqrt(_FLOOR_SAMPLES) * self.typical
        self.challenger = self.challenger.with_forgetting(batch_forgetting, floor).updated(rows)

    def to_arrays(self) -> dict[str, Array]:
        """Return the state as named arrays, for a saved controller."""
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
    def from_arrays(cls, arrays: dict[str, Array], outputs: int, size: int) -> "AdaptiveEstimator":
        """Validate and restore the result of `to_arrays`. `size` is the number of regressors."""

        def read(name: str, *shape: int) -> Array:
            return checks.exact(name, arrays[name], shape)

        estimate, challenger = map(
            Estimate, read("coefficients", 2, outputs, size), read("information", 2, size, size)
        )
        fitted = estimate  # files of formats 1 and 2 do not hold the offline fit
        if "fitted" in arrays:
            fitted = Estimate(*np.vsplit(read("fitted", outputs + size, size), [outputs]))
        held = read("held", len(arrays["held"]), size + outputs)
        typical, variance = read("typical", size, size), read("variance", outputs)
        return cls(estimate, challenger, fitted, typical, variance, read("lead", 1).item(), held)
