"""Read files and objects into the layout.

`reader` is the front door. It hands each source to `tables` or to `labelled`, which give back
`parts`. Grids may go through `interpolation`, and `joining` makes one Dataset of them all.
"""
