"""Independent solvers and samplers, written apart from the product."""
