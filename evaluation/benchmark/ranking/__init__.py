"""From episode scores to a leaderboard: statistics, ranks, the paper's claims, and tables.

It imports nothing else of the benchmark, and runs no episode.
"""
