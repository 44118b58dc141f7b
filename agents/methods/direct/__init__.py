"""The direct methods: DeePC and its variants, which predict by combining recorded trajectories.

Each eliminates the combination g once, at the fit, and hands a `Predictor` to the shared MPC.
"""
