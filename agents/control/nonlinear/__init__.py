"""Nonlinear MPC by successive quadratic programs.

It may import the linear MPC beside it. Its loops are compiled by Numba, so import it only where it
is needed.
"""
