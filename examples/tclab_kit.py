"""The TCLab kit, for tclab_kit.toml. The package turns both heaters off as it connects."""

import tclab

lab = tclab.TCLab()
close = lab.close
# A function for each heater, so that each is tried on its own.
write = [lab.Q1, lab.Q2]
# The package raises ValueError when it misses a reply. That is a lost sample, and not the end.
transient_errors = (ValueError, OSError)


def read():
    return lab.T1, lab.T2


def held():
    return lab.Q1(), lab.Q2()
