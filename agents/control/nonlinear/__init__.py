"""Control through a nonlinear predictor. Its loops are compiled, so it is imported when needed."""
