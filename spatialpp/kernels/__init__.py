"""The hot loops, compiled by numba. They see contiguous arrays and nothing else."""
