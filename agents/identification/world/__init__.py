"""The fit of a `WorldModel` to the transitions of a reinforcement-learning environment.

`fitting` assembles it from the parts in `dynamics`, `reward` and `classifiers`.
"""
