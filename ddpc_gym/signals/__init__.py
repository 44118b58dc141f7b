"""Signal generators: excitations for recording data, and references to track.

It imports only the utilities of `ddpc_gym`.
"""
