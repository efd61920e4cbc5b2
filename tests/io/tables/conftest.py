import pytest

import spatialpp as spp
from spatialpp.io.tables import read_deferred, read_tables


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoded="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoded))
        return spp.read(tmp_path / "table.csv", **options)

    return read_text


@pytest.fixture
def parts_of():
    """Reads tables, and stops before they are joined."""

    def parts(paths, request):
        waiting = []
        found = read_tables(paths, request, waiting)
        return found + [part for _, part in read_deferred(waiting, request, found)]

    return parts


@pytest.fixture
def saved(tmp_path):
    """Writes texts as files, and returns their paths."""

    def save(*texts):
        paths = [tmp_path / f"part{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, "utf-8")
        return paths

    return save
