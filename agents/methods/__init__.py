"""The built-in agents, one file each. A predictive method only turns data into a model.

It may import `agents.base` and all that lies below it, but not `loop` or `export`.
"""
