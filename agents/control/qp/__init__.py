"""The quadratic program (QP) that the optimisers of MPC end in, and its solvers.

    program       the QP in least-distance form
    solvers       DAQP and OSQP behind one interface, with OSQP's scalings in `osqp_forms`
    one_norm      an interior-point method for DeePC's 1-norm regulariser

It knows neither the control problem nor the optimisers.
"""
