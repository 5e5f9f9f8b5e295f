"""The examples and the manual's code run, its links lead somewhere, and it names every export."""

import re
import runpy
import sys
from dataclasses import fields
from pathlib import Path
from types import ModuleType

import pytest
import torch

import torch_hbq as hbq

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(?P<language>[^\n]*)\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL)


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=lambda path: path.name)


def read(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, fence.start("code")) + fence["code"]
        for fence in FENCE.finditer(text)
        if fence["language"].strip() == "python"
    ]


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


@each("page", [page for page in PAGES if python_blocks(page)])
@pytest.mark.usefixtures("scratch")
def test_the_code_of_a_page_runs(page, monkeypatch):
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), vars(script))


@each("page", PAGES)
def test_the_relative_links_of_a_page_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    links = re.findall(r'(?:\]\(|src=")([^)"\s]+)', text)
    assert [link for link in links if ":" not in link and not resolves(link, page)] == []


def test_the_reference_names_every_export_and_every_field_of_a_method():
    modules = [name for name in dir(hbq) if name not in hbq.__all__]
    names = {*hbq.__all__, *modules, *(field.name for field in fields(hbq.Method))}
    names.update(name for module in modules for name in getattr(hbq, module).__all__)
    quoted = " ".join(re.findall(r"`([^`\n]+)`", prose(ROOT / "docs/reference.md")))
    assert names - set(re.findall(r"\w+", quoted)) == set()
