"""The file formats that hold tables: one module for each, and `detect` to choose among them."""
