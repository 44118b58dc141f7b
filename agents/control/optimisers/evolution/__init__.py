"""The MPC's optimiser for a learnt reward: evolution strategies on simulated returns.

roll_out         the return of a batch of plans through a `WorldModel`
policy           a small feedback policy, which stabilises plans and completes them
policy_search    its optimisation, after each fit of the model
mutations        random changes to a plan
optimiser        the search for the best plan, at each step
"""
