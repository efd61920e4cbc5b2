"""What the margins' regressions share: the solver, losses, covariates and base classes."""
