"""The examples and the manual's code run, its links lead somewhere, and every export has a page."""

import re
import runpy
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import torch

import torch_hbq as hbq
from docs.tools.pages import FENCE, TUTORIALS, pictures, run_page

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=lambda path: str(path.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Keep the files and the random seeds of a script to itself."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@each("script", EXAMPLES)
@pytest.mark.usefixtures("scratch")
def test_an_example_runs(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@each("page", [page for page in PAGES if "```python\n" in read(page) and page not in TUTORIALS])
@pytest.mark.usefixtures("scratch")
def test_the_code_of_a_page_runs(page):
    run_page(page)


@each("page", TUTORIALS)
@pytest.mark.usefixtures("scratch")
def test_a_tutorial_runs_and_draws_the_picture_that_it_shows(page):
    run_page(page)
    assert {path.name for path in Path().glob("*.png")} == set(pictures(page)) != set()


@each("page", PAGES)
def test_the_relative_links_of_a_page_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    links = re.findall(r'(?:\]\(|src=")([^)"\s]+)', text)
    assert [link for link in links if ":" not in link and not resolves(link, page)] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The text of each page of the built site."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return {path.relative_to(folder).as_posix(): read(path) for path in folder.rglob("*.html")}


def test_the_site_shows_every_export_no_internal_member_and_its_formulas(site):
    # One test, since each of the test processes would build the site anew.
    api = "".join(text for name, text in site.items() if name.startswith("api/"))
    shown = set(re.findall(r'<h\d id="torch_hbq\.([\w.]+)"', api))
    modules = set(dir(hbq)) - set(hbq.__all__)
    exports = {f"{module}.{name}" for module in modules for name in getattr(hbq, module).__all__}
    assert {*hbq.__all__, *exports} - shown == set()

    assert {"Integrator.tell", "strategies.SplitTest.margin"} <= shown
    assert hasattr(hbq.Result, "of_run")
    assert "Result.of_run" not in shown

    assert "<mfrac>" in site["method.html"]
    assert [name for name, text in site.items() if re.search(r"arithmatex\"|<mi>\\", text)] == []


def test_the_docstring_of_method_describes_every_field():
    assert [
        each.name for each in fields(hbq.Method) if f" {each.name}: " not in hbq.Method.__doc__
    ] == []
