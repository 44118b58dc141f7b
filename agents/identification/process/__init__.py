"""Output-error identification of low-order process models: gain, lags and dead time.

It may import `diagnostics`, `dataset` and `agents.models`.
"""
