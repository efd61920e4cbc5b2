"""Make larger ensembles, from earlier runs and from nearby grid points."""
