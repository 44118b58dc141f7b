"""The released path of `fit_log`."""

from evaluation.commissioning.fitting import LogFit, fit_log

__all__ = ["LogFit", "fit_log"]
