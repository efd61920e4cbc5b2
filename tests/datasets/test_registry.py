import csv

from spatialpp.datasets.fetching import original_files as shipped_sources


def test_the_registry_gives_the_published_addresses_and_checksums(real_file):
    with real_file("sources.csv").open(encoding="utf-8") as file:
        expected = {
            row["file"]: (row["file"], int(row["bytes"]), row["sha256"], row["url"])
            for row in csv.DictReader(file)
            if not row["file"].startswith("grib/")
        }
    assert shipped_sources() == expected
