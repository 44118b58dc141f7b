"""Learning curves: the return of agents that see only the reward, against the steps they took.

    schedule        when a run is evaluated, and on which seeds
    runs            the record of one training run, and the stored file
    environments    a user's id or factory, checked before any learning
    learners        a user's agent or a built-in one, likewise
    video           an episode as a GIF
    measuring       one training run, with its evaluations and its clock
    jobs            that run as a job for a worker process
    summary         statistics over training seeds, and the table
    figure, report  the curves as a figure, a page and a CSV file
    results         `LearningCurves`, which users get and load
    study           `learning_curves`, which spreads the runs over workers and resumes

This package may import the rest of the benchmark.
"""
