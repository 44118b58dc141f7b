"""The condensed quadratic program of linear MPC, and its adapters for DAQP and OSQP.

It may import `agents.models`, and nothing else of `agents.control`.
"""
