"""The benchmark harness: run agents on scenarios over many seeds, and rank them.

It may import `loading`, `report` and `metrics`. Only `designed`, which enters `design` on the
leaderboard, imports `commissioning`.
"""
