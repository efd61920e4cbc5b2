"""Read a table from one of R's data files."""

import warnings
from pathlib import Path

import pandas as pd


def r_table(path: Path, name: str) -> pd.DataFrame:
    """Return the data frame `name`, with its factors as text and its times in seconds."""
    import rdata

    with warnings.catch_warnings():
        # It remarks on every R class that it has no Python class for.
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        table = rdata.read_rda(path)[name].rename(columns=str)
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str))
