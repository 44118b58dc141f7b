"""Observations, actions and rewards in the form that reinforcement learning needs.

This package may import all of `ddpc_gym` but `sb3`, and needs no PyTorch.
"""
