"""System identification: from recorded data to a model.

    dataset, hankel        checked and scaled experiments, and their Hankel matrices
    diagnostics/           excitation, feedback and coverage of a log
    arx/                   ARX and ARMAX models, averaged by their evidence
    hammerstein_wiener/    static nonlinearities at the inputs and outputs
    process/               low-order process models, by output error
    kernel/, recursive/    Gaussian process regression; recursive least squares
    plant_models           the whole pipeline, which `design` and a controller's review run on a log

It may import `agents.models`, and knows no controller.
"""
