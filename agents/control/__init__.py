"""From a predictor to an input: the quadratic program, its solvers and the controller."""
