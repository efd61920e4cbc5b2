import io
import logging
import sys

import pooch
import pytest

import spatialpp as spp
from spatialpp.datasets import fetching

NAME, BODY = "folder/table.bin", bytes(range(256)) * 400


@pytest.fixture(autouse=True)
def no_data_folder(monkeypatch):
    monkeypatch.delenv("SPATIALPP_DATA", raising=False)


@pytest.fixture
def served(server):
    server.offer(NAME, BODY)
    return server


def put(folder, body):
    (folder / NAME).parent.mkdir(parents=True)
    (folder / NAME).write_bytes(body)
    return folder / NAME


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_file_is_downloaded_once_and_then_found_in_the_cache(served, cache):
    assert fetching.fetch(NAME) == fetching.fetch(NAME) == cache / NAME
    assert (cache / NAME).read_bytes() == BODY
    assert served.requests == [NAME]


def test_the_data_folder_comes_before_the_cache(served, cache, tmp_path, monkeypatch):
    put(cache, BODY)
    own = put(tmp_path / "data", BODY)
    monkeypatch.setenv("SPATIALPP_DATA", str(tmp_path / "data"))
    assert fetching.fetch(NAME) == own
    assert served.requests == []


def test_what_the_data_folder_lacks_goes_to_the_cache(served, cache, tmp_path, monkeypatch):
    monkeypatch.setenv("SPATIALPP_DATA", str(tmp_path / "data"))
    assert fetching.fetch(NAME) == cache / NAME
    assert not (tmp_path / "data").exists()


def test_the_default_cache_is_the_users(monkeypatch):
    monkeypatch.delenv("SPATIALPP_CACHE")
    assert fetching.cache_folder() == pooch.os_cache("spatialpp")


def test_a_damaged_file_in_the_cache_is_replaced(served, cache):
    put(cache, BODY[:100])
    assert fetching.fetch(NAME).read_bytes() == BODY


@pytest.mark.parametrize("folder", ["data", "cache"])
def test_a_wrong_file_in_the_data_folder_is_reported_and_left_alone(
    served, tmp_path, monkeypatch, folder
):
    own = put(tmp_path / folder, b"mine")
    monkeypatch.setenv("SPATIALPP_DATA", str(tmp_path / folder))
    with pytest.raises(spp.FileError, match="checksum differs") as caught:
        fetching.fetch(NAME)
    assert str(own) in str(caught.value)
    assert own.read_bytes() == b"mine"


@pytest.mark.parametrize("fault", [503, 429, "cut", "garbled"])
def test_a_passing_fault_is_retried(served, fault):
    served.faults += [fault, fault]
    assert fetching.fetch(NAME).read_bytes() == BODY
    assert len(served.requests) == 3


@pytest.mark.parametrize(
    ("fault", "reason", "attempts"),
    [
        ("garbled", "wrong checksum", 3),
        ("cut", "connection failed", 3),
        (500, "status 500", 3),
        (404, "status 404", 1),
    ],
)
def test_a_lasting_fault_is_named_and_leaves_no_file(served, cache, fault, reason, attempts):
    served.faults += [fault] * 5
    with pytest.raises(spp.FileError, match=reason):
        fetching.fetch(NAME)
    assert len(served.requests) == attempts
    assert files_in(cache) == []


def test_an_interrupted_set_of_files_resumes_where_it_stopped(server):
    for name in "abc":
        server.offer(name, name.encode())
    server.faults += [None, 404]
    with pytest.raises(spp.FileError, match=r"Cannot download b: .* 1 more file:"):
        fetching.fetch_all(["a", "b", "c"])
    assert [path.read_text() for path in fetching.fetch_all(["c", "a", "b"])] == ["c", "a", "b"]
    assert server.requests == ["a", "b", "c", "b"]


def test_without_a_network_the_message_says_which_file_to_put_where(sources, cache):
    with pytest.raises(spp.FileError, match="connection failed") as caught:
        spp.datasets.load("magdeburg")
    for part in (sources["Magdeburg.rda"].address, str(cache / "Magdeburg.rda"), "SPATIALPP_DATA"):
        assert part in str(caught.value)


def test_without_a_network_germany_stops_at_its_first_file(monkeypatch):
    pauses = []
    monkeypatch.setattr(fetching.time, "sleep", pauses.append)
    with pytest.raises(spp.FileError, match=r"476 more files.* Or copy germany_2016\.nc"):
        spp.datasets.load("germany_2016")
    assert len(pauses) == 2


def test_a_cache_that_cannot_be_created_names_the_variable_that_moves_it(served, cache):
    cache.write_text("a file in the way")
    with pytest.raises(spp.FileError, match="Set SPATIALPP_CACHE"):
        fetching.fetch(NAME)


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_shown_progress(served, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(pooch.get_logger(), "handlers", [logging.StreamHandler(screen)])
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    fetching.fetch(NAME)
    assert "102.4/102.4 kB" in screen.getvalue() if terminal else screen.getvalue() == ""
    assert pooch.get_logger().filters == []
