"""Train the reinforcement-learning baselines. Only this package needs the `rl` extra."""
