"""From a config's bytes to its values, forgiving the slips that have only one meaning."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Unlike tomllib before Python 3.15, it reads TOML 1.1: inline tables may span lines.
import tomli

from torch_hbq.cli.errors import ConfigError, warn
from torch_hbq.cli.tables.text import wide_encoding

__all__ = ["read_toml"]

UNDECODED = re.compile(r"[\udc80-\udcff]")
FENCE = re.compile(r"\A\s*```\w*$|^```\s*\Z", re.MULTILINE)
TOKEN = re.compile(
    r"""(?P<comment>\#.*)
    | (?P<long>"{3}(?:\\[\s\S]|[^\\])*?"{3,5}|'{3}[\s\S]*?'{3,5})
    | (?P<string>"(?:\\.|[^"\\\n])*"|'[^'\n]*')
    | (?P<curly>[\u201c\u201d\u201e][^\u201c\u201d"\n]*[\u201c\u201d"]
        |[\u2018\u2019][^\u2018\u2019\n]*\u2019)
    | (?P<bare>[^\s\#"'=,\[\]{}\u200b\ufeff]+)
    | (?P<other>[\s\S])""",
    re.VERBOSE,
)
# As Python, MATLAB and Fortran spell numbers: .5, 5. and 1.d-3.
LOOSE_NUMBER = re.compile(r"([+-]?)(?=\.?\d)(\d*)\.(\d*)(?:[ed]([+-]?\d+))?", re.IGNORECASE)
CONSTANT = re.compile(r"true|false|[+-]?(inf|nan)", re.IGNORECASE)
WORD = re.compile(r"(?:[^\W\d]|\.*/)[\w./:-]*")
# Such as [0,5, 1,5], where only some commas have a space after them.
DECIMAL_COMMAS = re.compile(r"\[\s*(?=[^\]]*\d,\d)(?:-?\d+(?:,\d+)?,\s+)+-?\d+(?:,\d+)?\s*\]")
HINTS = {
    r"=\s*(#.*)?$": "the value is missing",
    r"=\s*-?\d+(,\d+)+\s*(#.*)?$": "write 0.5 or 1000 without a comma, and a list as [0, 1]",
    r"^\s*\w+\s*:": "write key = value",
    r"=\s*\(": "write a list in square brackets",
    r"\d\s*[*/^%]": "a config cannot calculate, so write the number itself",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The values in the TOML file at ``path``. Valid TOML always keeps its meaning.

    Raises:
        ConfigError: If the file cannot be read, with the line that is at fault.
    """
    text = _read_text(path)
    if doubtful := DECIMAL_COMMAS.search(_only(text, "bare", "other")):
        count = doubtful[0].count(",") + 1
        warn(f"{path}: {doubtful[0]} is read as {count} numbers; the decimal mark is a point")
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError:
        mended = "".join(_mended(FENCE.sub(lambda fence: "\n" * fence[0].count("\n"), text)))
    try:
        return tomli.loads(mended)
    except tomli.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1].strip()
        hint = next((hint for slip, hint in HINTS.items() if re.search(slip, line)), error.msg)
        raise ConfigError(f"not valid TOML: line {error.lineno}, {line!r:.80}: {hint}") from error


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        # A comment may be in any code page. A name or a path in an unknown one would be misread.
        errors = "strict" if data.startswith(codecs.BOM_UTF8) else "surrogateescape"
        text = data.decode(wide_encoding(data) or "utf-8-sig", errors)
    except OSError as error:
        raise ConfigError(f"cannot read the file: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise _not_utf8(error.object.count(b"\n", 0, error.start) + 1) from error
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    for token in TOKEN.finditer(text):
        if token.lastgroup != "comment" and UNDECODED.search(token[0]):
            raise _not_utf8(text.count("\n", 0, token.start()) + 1)
    return UNDECODED.sub("?", text)


def _not_utf8(line: int) -> ConfigError:
    return ConfigError(f"line {line} is not UTF-8; save the file as UTF-8")


def _only(text: str, *kinds: str) -> str:
    return "".join(token[0] for token in TOKEN.finditer(text) if token.lastgroup in kinds)


def _mended(text: str) -> Iterator[str]:
    """The tokens of ``text`` as TOML spells them, each on the line where it was."""
    # The open brackets of a value, and whether a value, rather than a key, comes next.
    brackets: list[str] = []
    in_value = False
    for match in TOKEN.finditer(text):
        token, kind = match[0], match.lastgroup
        if kind == "string":
            yield _string(token)
        elif kind == "curly":
            yield _string(f'"{token[1:-1]}"')
        elif kind == "bare":
            yield _value(token) if in_value else token
        elif kind == "other" and token != "\n" and (token.isspace() or token in "\u200b\ufeff"):
            yield " "
        else:
            yield token
        if token == "=":
            in_value = True
        elif token in ("[", "{") and in_value:
            brackets.append(token)
            in_value = token == "["
        elif token in ("]", "}") and brackets:
            brackets.pop()
        elif token == "," or (token == "\n" and not brackets):
            in_value = brackets[-1:] == ["["]


def _string(token: str) -> str:
    """A string whose backslashes are no escapes, as in a Windows path, keeps them all."""
    try:
        tomli.loads(f"key = {token}")
    except tomli.TOMLDecodeError:
        return token.replace("\\", "\\\\")
    return token


def _value(token: str) -> str:
    token = token.replace("\u2212", "-").replace("\u2013", "-")
    if number := LOOSE_NUMBER.fullmatch(token):
        sign, whole, fraction, exponent = number.groups()
        return f"{sign}{whole or 0}.{fraction or 0}e{exponent or 0}"
    if CONSTANT.fullmatch(token):
        return token.lower()
    return f'"{token}"' if WORD.fullmatch(token) else token
