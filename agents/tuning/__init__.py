"""Controller tuning: the search for a PID's gains or an MPC's weights, by closed-loop analysis.

It may import `analysis`, `control`, `identification` and `models`, but no method.
"""
