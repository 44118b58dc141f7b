"""From episode scores to a leaderboard: statistics, ranks, checks of published claims, and tables.

This package imports only `scenarios` from the rest of the benchmark, and runs no episode.
"""
