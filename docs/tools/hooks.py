"""MkDocs hooks. The pages are written to be read on a Git host, and these adapt them to a site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# Files outside docs/ become pages, so links to them and from them must change.
REWRITES = {
    r"\]\(docs/": "](",
    r"\]\(CHANGELOG\.md": "](changelog.md",
    r"\.\./CHANGELOG\.md": "changelog.md",
    r"\.\./README\.md": "index.md",
    r"\]\(LICENSE\)": "](licence.md)",
    r"\]\(examples\)": "](examples.md)",
    r"\.\./examples/(\w+)\.py": r"examples.md#\1py",
    r"(?m)^```python no-run$": "```python",
    r"(?ms)^```math\n(.*?)^```$": r"$$\n\1$$",
}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: dict, **_: object) -> Files:
    """Add the README, the changelog, the licence and the examples as pages."""
    scripts = sorted(ROOT.glob("examples/*.py"))
    examples = [f"## {path.name}\n\n```python\n{_read(path)}```\n" for path in scripts]
    pages = {
        "index.md": _read(ROOT / "README.md"),
        "changelog.md": _read(ROOT / "CHANGELOG.md"),
        "licence.md": f"# Licence\n\n{_read(ROOT / 'LICENSE')}",
        "examples.md": "\n".join(["# Example scripts\n", *examples]),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Redirect links that leave docs/, and translate the fences that only a Git host knows."""
    for pattern, replacement in REWRITES.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Turn formulas into MathML, which browsers draw with no script and no network."""
    return FORMULA.sub(_mathml, content)


def _mathml(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    if formula[1] == "span":
        return convert(latex)
    return f'<div class="formula">{convert(latex, display="block")}</div>'


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")
