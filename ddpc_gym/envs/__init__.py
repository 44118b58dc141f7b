"""The Gymnasium environments that run a setup: single, vectorised and episodic.

This package may import all of `ddpc_gym` but `rl` and `sb3`.
"""
