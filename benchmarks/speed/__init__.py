"""Time and memory, as ratios within one run. `python -m benchmarks.speed` times a step."""
