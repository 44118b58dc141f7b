"""From a model to an input: the MPC problem, its receding-horizon controller, and the PID law.

It may import `agents.models`. It never sees data, and knows no method.
"""
