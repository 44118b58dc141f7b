"""The TCLab kit, for tclab_kit.toml. The package turns both heaters off as it connects."""

import tclab

lab = tclab.TCLab()
close = lab.close


def write(u):
    lab.Q1(u[0])
    lab.Q2(u[1])


def read():
    return lab.T1, lab.T2


def held():
    return lab.Q1(), lab.Q2()
