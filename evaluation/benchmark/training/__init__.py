"""Train the reinforcement-learning baselines. Only this package needs the `rl` extra.

This package may import the rest of the benchmark.
"""
