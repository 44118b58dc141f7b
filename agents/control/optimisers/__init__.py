"""The three optimisers of MPC, which all solve a `Problem`.

    condensed     one quadratic program (QP) for a linear predictor, from `condensing`, with
                  `branch_and_bound` for discrete inputs; `condensed_solution` reads its optimum
    successive    successive QPs for a one-step model, by the `planner`
    sampling      the same with an evolution strategy, for any cost and for discrete inputs

The last two need Numba, so import them only where they are used. No optimiser knows the controller.
"""
