"""Measured logs from public data sets, where they are at hand."""

from tests.support.helpers import ROOT

REAL_LOGS = ROOT.parent / "shared" / "logs"
# inputs, outputs, and the fit of a least-squares multi-step predictor with a constant term
BASELINES = {
    "hair_dryer.dat": ([1], [2], [89.5]),
    "cd_player_arm.dat": ([1, 2], [3, 4], [77.4, 89.8]),
    "tclab_mimo.txt": ([2, 3], [4, 5], [83.0, 64.2]),
    "hydraulic_cylinders.csv": ([2, 3], [4, 5], [91.5, 88.9]),
    "cascaded_tanks.csv": (["uEst"], ["yEst"], [83.4]),
    "active_suspension.mat": (["u"], ["y"], [77.2]),
}
