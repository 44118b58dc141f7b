"""Identification of the static input and output nonlinearities of a Hammerstein-Wiener model.

It may import `arx`, which fits the linear block between them.
"""
