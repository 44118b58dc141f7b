"""Signal generators: excitations for recording data, and references to track.

This package imports only the utilities of `ddpc_gym`.
"""
