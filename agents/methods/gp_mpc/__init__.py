"""`GPMPC`: model-based reinforcement learning, from observations and rewards alone.

agent         the public class, and its loop over an environment's steps
learner       when to refit, when to explore, and which controller results
controller    the shared MPC on plain observations
coding        an environment's spaces as vectors
stored        transitions from arrays and from Minari data sets
"""
