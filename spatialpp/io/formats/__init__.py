"""The file formats that hold tables.

`detect` unpacks a file, recognises its format, and calls the module for it. Each of those returns
the kinds of table that `base` defines. Text is left to `tables.text` to parse.
"""
