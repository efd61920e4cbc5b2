"""The data layout, and the ways into and out of it."""
