"""Commissioning: from a real plant or its log to a reviewed controller.

    logs/        read a log file
    review/      judge a controller on the models that a log allows
    fitting      `fit`: a controller with the user's own settings
    design/      `design`: a controller with all settings chosen
    rigs/        drive a live plant safely
    step_test/   `record`: an automatic step test on a rig

These are procedures and their messages, with the mathematics in `agents`. They may import `loading`
and `report`, but not `benchmark`.
"""
