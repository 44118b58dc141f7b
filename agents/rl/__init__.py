"""Trained reinforcement-learning policies as agents. Training is in `evaluation.benchmark`.

Of `agents`, it imports only `protocol`.
"""
