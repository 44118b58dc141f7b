"""From scores to a leaderboard: statistics, ranks, claims and tables."""
