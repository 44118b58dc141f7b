"""`record`: a step test that chooses its own step sizes, hold times and end.

It may import `rigs` and `logs`. Its model is fitted by `agents.identification.process`.
"""
