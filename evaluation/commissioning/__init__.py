"""Commissioning: from a real plant or its log to a reviewed controller.

    logs/        read a log file
    review/      judge a controller on models drawn from a log's posterior
    fitting      `fit`: a controller with the user's own settings
    design/      `design`: a controller with all settings chosen
    rigs/        drive a live plant (a rig) safely
    step_test/   `record`: an automatic step test on a rig

The package holds procedures and their messages; the mathematics is in `agents`. It may import
`loading` and `report`, but not `benchmark`.
"""
