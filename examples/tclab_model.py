"""The model of the TCLab kit that comes with its package, for tclab_model.toml."""

import itertools

import tclab

lab, times = tclab.TCLabModel(synced=False), itertools.count(5, 5)


def sample(u):
    lab.Q1(u[0])
    lab.Q2(u[1])
    lab.update(next(times))
    return lab.T1, lab.T2
