"""Train the reinforcement-learning baselines. Only this package needs the `rl` extra.

It may import the rest of the benchmark.
"""
