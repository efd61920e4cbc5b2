"""The hot loops, compiled by numba. They see contiguous arrays and nothing else.

numba renews a cached kernel only when the kernel's own file changes, so no kernel calls into
another file.
"""
