"""Signal generators: excitations for recording data, references to track, and noise.

This package imports only the utilities of `ddpc_gym`.
"""
