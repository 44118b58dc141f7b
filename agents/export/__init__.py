"""Generate C code from a linear controller, and check it against Python.

It may import all of `agents` but `files`.
"""
