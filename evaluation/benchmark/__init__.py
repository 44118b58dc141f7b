"""The benchmark harness: run agents on scenarios over many seeds, and rank them.

This package may import `loading`, `report`, `metrics` and `text`. Only `designed`, which ranks the
controller of `ddpc-gym design` with the other agents, imports `commissioning`.
"""
