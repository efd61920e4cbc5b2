"""Load a saved fit."""

from spatialpp.contract import Fit, Method, storage
from spatialpp.io.files import PathLike
from spatialpp.methods import load_installed  # whose import defines every class of ours


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` has written. The file holds only data, and runs no code.

    Parameters
    ----------
    path
        The NetCDF file. The class of a method of your own must have been imported, unless its
        package is installed with an entry point, as `register` describes.

    Returns
    -------
    Fit
        It gives the same forecasts as the one that was saved.
    """
    try:
        return Fit(*storage.read(path, Method.classes))
    except storage.UnknownClass:
        load_installed()
    return Fit(*storage.read(path, Method.classes))
