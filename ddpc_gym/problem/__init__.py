"""The parts of a `Task`: its cost terms, its hard input limits, and its observation's layout.

They import only the utilities of `ddpc_gym`.
"""
