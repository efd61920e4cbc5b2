"""The manual: every example runs, every link resolves, and no method or page is left out."""

import re
import shlex
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from example_files import write as write_input
from markdown_it import MarkdownIt
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app

ROOT = Path(__file__).parent.parent
PAGES = {
    path.relative_to(ROOT).as_posix(): MarkdownIt().enable("table").parse(path.read_text("utf-8"))
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
RUN_ELSEWHERE = {"docs/extending.md"}  # by test_extending.py, since its blocks are files
NOT_RUN = ("make ", "pip install ", "dask scheduler ", "dask worker ", "export NUMBA_CACHE_DIR=")
REMOTE_CLUSTER = " --scheduler tcp://$HEAD:8786"  # left off, so that such a command runs here
REAL_FILES = {
    "germany_2016": "germany_2016.nc",
    "innsbruck_rain": "RainIbk.rda",
    "knmi_temperature": "kepsobs_data.rda",
    "uwme_grid": "srftGrid.rda",
    "uwme_temperature": "srft.rda",
}


def blocks(page, language):
    fences = [token for token in PAGES[page] if token.type == "fence"]
    return [] if page in RUN_ELSEWHERE else [f.content for f in fences if f.info == language]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    lines = [line.replace(REMOTE_CLUSTER, "") for line in lines if not line.startswith(NOT_RUN)]
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def inline(page):
    return [child for token in PAGES[page] for child in token.children or []]


def links(page):
    return [
        str(t.attrs.get("href") or t.attrs["src"])
        for t in inline(page)
        if t.tag in ("a", "img") and t.attrs
    ]


def anchors(page):
    tokens = PAGES[page]
    titles = [tokens[k + 1].content for k, t in enumerate(tokens) if t.type == "heading_open"]
    return [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


EXAMPLES = {
    f"{page}-{number}": code for page in PAGES for number, code in enumerate(blocks(page, "python"))
}


@pytest.mark.parametrize("example", EXAMPLES)
def test_example_runs_without_an_error_or_a_warning(example, real_file, tmp_path, monkeypatch):
    for name in re.findall(r'datasets\.load\("(\w+)"\)', EXAMPLES[example]):
        monkeypatch.setenv("SPATIALPP_DATA", str(real_file(REAL_FILES[name]).parent))
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r'= spp\.read\("(.+?)"', EXAMPLES[example]):
        write_input(name)
    exec(EXAMPLES[example], {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_of_a_page_run_in_order_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for program, *arguments in commands(page):
        assert program == "spatialpp"
        for argument in arguments:
            write_input(argument)
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert "Warning:" not in result.output
        for flag, value in pairwise(arguments):
            assert flag not in ("-o", "--summary") or Path(value).exists()


@pytest.mark.parametrize("page", PAGES)
def test_every_block_is_of_a_kind_that_is_run(page):
    kinds = {t.info or "indented or unmarked" for t in PAGES[page] if t.tag == "code"}
    assert kinds <= {"python", "sh"}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_their_anchors_resolve(page):
    assert len(set(anchors(page))) == len(anchors(page)), "two headings have the same anchor"
    for link in links(page):
        if not link.startswith("https://"):
            path, _, anchor = link.partition("#")
            target = ((ROOT / page).parent / path if path else ROOT / page).resolve()
            assert target.is_file(), link
            assert not anchor or anchor in anchors(target.relative_to(ROOT.resolve()).as_posix()), (
                link
            )


def test_pages_that_code_and_notebooks_name_exist():
    for folder in "spatialpp", "tests", "benchmarks", "notebooks":
        for path in [*(ROOT / folder).rglob("*.py"), *(ROOT / folder).glob("*.ipynb")]:
            for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8")):
                assert page in PAGES, path


@pytest.mark.parametrize("page", PAGES)
def test_names_and_paths_in_the_text_exist(page):
    for code in (token.content for token in inline(page) if token.type == "code_inline"):
        for name in re.findall(r"\bspp((?:\.\w+)+)", code):
            thing = spp
            for part in name.split(".")[1:]:
                thing = getattr(thing, part)
        for path in re.findall(r"\b(?:tests|benchmarks|spatialpp)/[\w/]+\.\w+", code):
            assert (ROOT / path).is_file(), path


def test_readme_lists_every_page():
    table = (ROOT / "README.md").read_text("utf-8").partition("## Documentation")[2]
    assert {*re.findall(r"\((docs/\S+\.md)\)", table), "README.md"} == set(PAGES)


def test_guide_has_a_row_for_every_method_and_says_what_it_needs():
    text = (ROOT / "docs" / "methods.md").read_text("utf-8").partition("## Every method")[2]
    rows = dict(re.findall(r"^\| \[?`(\S+?)`.*\|(.*)\| [\d,]+.* \|$", text, re.M))
    wrappers = {name.removesuffix("<margin>") for name in rows if name.endswith("<margin>")}
    named = {name for name in rows if not name.endswith("<margin>")}
    wrapped = {wrapper + name for wrapper in wrappers for name in named}
    assert set(spp.method_names()) - wrapped - named == set()
    for name in named:
        needs = spp.method(name).needs
        assert (f" {needs.days} days" if needs.days else "No training") in rows[name], name
        assert ("members" in rows[name]) == needs.members, name
        assert ("positions" in rows[name]) == needs.positions, name
        assert ("quantities" in rows[name]) == (needs.quantities > 1), name
        assert ("no forecasts" not in rows[name]) == needs.forecasts, name
