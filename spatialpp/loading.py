"""Load a saved fit."""

import spatialpp.methods  # noqa: F401  A file may name any class in the table.
from spatialpp.contract import Fit, Method, storage
from spatialpp.io.files import PathLike


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` has written. The file holds only data, and runs no code.

    Parameters
    ----------
    path
        The NetCDF file. The class of a method of your own must have been imported.

    Returns
    -------
    Fit
        It gives the same forecasts as the one that was saved.
    """
    return Fit(*storage.read(path, Method.classes))
