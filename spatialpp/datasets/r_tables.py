"""Read a table from one of R's data files."""

from pathlib import Path

import pandas as pd

from spatialpp.io.formats.base import ROW_NAMES
from spatialpp.io.formats.detect import only_frame
from spatialpp.io.request import Request


def r_table(path: Path, name: str) -> pd.DataFrame:
    """Return the data frame `name`, with its row names as the index."""
    table = only_frame(path, Request(table=name))
    return table.set_index(ROW_NAMES).rename_axis(None) if ROW_NAMES in table else table
