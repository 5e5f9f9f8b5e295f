"""Running the code of a page. As a script, this redraws the tutorials' pictures."""

import contextlib
import re
import shlex
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

from typer.testing import CliRunner

from torch_hbq.cli import app

DOCS = Path(__file__).parents[1]
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))
FENCE = re.compile(r"^```(?P<language>[^\n]*)\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> None:
    """Run a page's Python blocks, in one namespace and in the current folder.

    A block with a ``title`` is saved under that name instead. The commands of a tutorial run too.
    """
    text, script = page.read_text(encoding="utf-8"), ModuleType("__main__")
    for fence in FENCE.finditer(text):
        language, code = fence["language"].strip(), fence["code"]
        if title := re.search(r'title="(.+)"', language):
            Path(title[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            padding = "\n" * text.count("\n", 0, fence.start("code"))  # for tracebacks
            with _as_main(script):
                exec(compile(padding + code, str(page), "exec"), vars(script))
        elif language == "sh" and page in TUTORIALS:
            for line in code.splitlines():
                _run_command(line)


def pictures(page: Path) -> list[str]:
    """The file names of the pictures that a page shows."""
    return re.findall(r"images/([\w-]+\.png)", page.read_text(encoding="utf-8"))


@contextlib.contextmanager
def _as_main(script: ModuleType):
    """Let dataclasses and pickle find a page's classes, as they would a script's."""
    original, sys.modules["__main__"] = sys.modules["__main__"], script
    try:
        yield
    finally:
        sys.modules["__main__"] = original


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line, comments=True)
    assert program == "torch-hbq", line
    outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
    print(outcome.output)
    assert outcome.exit_code == 0, line


if __name__ == "__main__":
    for tutorial in [Path(name).absolute() for name in sys.argv[1:]] or TUTORIALS:
        with TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(tutorial)
            for name in pictures(tutorial):
                shutil.copy(name, DOCS / "images")
