"""Observations, actions and rewards in the form that reinforcement learning needs.

It may import all of `ddpc_gym` but `sb3`, and needs no PyTorch.
"""
