from __future__ import annotations

import codecs
import re
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_hbq import Method
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ConfigError
from torch_hbq.cli.method_table import build_method
from torch_hbq.cli.objects import Builder
from torch_hbq.cli.schema import RunConfig
from torch_hbq.kernels import RBF, Matern, Wendland
from torch_hbq.recombination import IndependentSum

PROBLEM = '[problem]\nname = "sir"\n'
INTEGRAND = '[integrand]\nfunction = "f.py:f"\nlower = 0\nupper = [1.5]\n'


def load(tmp_path, content):
    path = tmp_path / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, RunConfig)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_configs_survive_byte_order_marks_and_crlf(tmp_path, encoding, newline):
    text = f"budget = 40  # Matérn\n{PROBLEM}".replace("\n", newline)
    config = load(tmp_path, text.encode(encoding))
    assert (config.budget, config.problem.name) == (40, "sir")


def test_limits_may_be_bare_numbers_and_the_method_a_bare_name(tmp_path):
    config = load(tmp_path, f'method = "bq"\n{INTEGRAND}')
    assert (config.integrand.lower, config.integrand.upper) == ([0.0], [1.5])
    assert config.method == {"preset": "bq"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"budjet = 5\n{PROBLEM}", "unknown key 'budjet'; did you mean 'budget'?"),
        (f"zzz = 5\n{PROBLEM}", "unknown key 'zzz'; choose from budget, rtol"),
        ('[Problem]\nname = "sir"', "did you mean 'problem'?"),
        ('[problem]\nnmae = "sir"', "problem: unknown key 'nmae'; did you mean 'name'?"),
        (f"{INTEGRAND}vectorised = true", "did you mean 'vectorized'?"),
        (f"{PROBLEM}budget = 5", "problem: 'budget' belongs at the top"),
        (f"timeout = 5\n{INTEGRAND}", "timeout: this belongs under [integrand]"),
        (f"{INTEGRAND}umbridge.timeout = 5", "umbridge.timeout: this belongs under [integrand]"),
        (f'on_failure = "skip"\n{PROBLEM}', "on_failure: should be 'raise', 'missing' or 'zero'"),
        (f"asynchronous = true\n{PROBLEM}", "asynchronous needs dask, or more than one of"),
        ("[problem]", "problem.name: this key is required"),
        ('problem = "sir"', "problem: should be a table, not 'sir'"),
        (f"method = 3\n{PROBLEM}", "method: should be a table, not 3"),
        (f"budget = 0\n{PROBLEM}", "budget: should be greater than or equal to 1, not 0"),
        (f"budget = true\n{PROBLEM}", "budget: should be a valid integer, not True"),
        (f"rtol = nan\n{PROBLEM}", "rtol: should be a finite number"),
        (INTEGRAND.replace("1.5", '1, "a"'), "integrand.upper[1]: should be a valid number"),
        (INTEGRAND.replace("f.py:f", "f"), "should look like 'file.py:function'"),
        ("", "exactly one of"),
        (PROBLEM + INTEGRAND, "exactly one of"),
        ("seed = 1\nbudget = = 3", "line 2"),
        (f"rtol = 0,01\n{PROBLEM}", "line 1, 'rtol = 0,01': write 0.5 or 1000 without a comma"),
        (f'budget = "1,000"\n{PROBLEM}', "budget: should be a valid integer, not '1,000'"),
        (f"budget = 2.5\n{PROBLEM}", "budget: should be a valid integer, not 2.5"),
        (f"numpy = True\nbudget: 5\n{PROBLEM}", "line 2, 'budget: 5': write key = value"),
        (INTEGRAND.replace("1.5", "2*pi"), "a config cannot calculate"),
        (INTEGRAND.replace("1.5", "pi"), "upper[0]: should be a valid number, not 'pi'"),
        (f'checkpoint = "runs\\new.journal"\n{PROBLEM}', "checkpoint: a backslash between"),
        (f'{INTEGRAND}names = ["Länge"]'.encode("cp1252"), "line 5 is not UTF-8"),
        (codecs.BOM_UTF8 + b"seed = 1\n# Mat\xe9rn", "line 2 is not UTF-8"),
    ],
)
def test_a_mistake_is_named_with_its_key(tmp_path, content, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, content)
    assert message in str(caught.value)


TYPED = """\
budget = 1000  # Matérn's "kernel"
rtol = 0.5
on_failure = "zero"
checkpoint = 'C:\\runs\\data # True.journal'
method = "bq"

[integrand]
function = "f.py:f"
numpy = true
outputs = ["sag"]
distribution = [
    { name = "load", type = "Normal", loc = -2.0, scale = 0.25, truncate = [-inf, 0.5] },
]
"""
HABITS = [
    ("1000", "1e3"),
    ("= 0.5", '= "0.5"'),
    ("0.25", ".25"),
    ("2.0", "2."),
    (" 0.5]", " 5.D-1]"),
    ("-2", "\u22122"),
    ("inf", "Inf"),
    ("= true", "= True"),
    ("'C:\\runs\\data # True.journal'", '"C:\\runs\\data # True.journal"'),
    ('"bq"', "bq"),
    ("zero", "Zero"),
    ('"Normal"', "Normal"),
    ('"f.py:f"', "\u201cf.py:f\u201d"),
    ('["sag"]', '"sag"'),
    ("numpy =", "numpy\u00a0="),
    ("] },", "], },"),
    (", loc", ",\n  loc"),
]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    habits=st.sets(st.sampled_from(HABITS)),
    fence=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_any_mixture_of_typing_habits_gives_the_same_config(
    tmp_path_factory, habits, fence, newline, encoding
):
    text = TYPED
    for proper, typed in sorted(habits):
        assert proper in text
        text = text.replace(proper, typed)
    text = f"```toml\n{text}```\n" if fence else text
    config = load(tmp_path_factory.getbasetemp(), text.replace("\n", newline).encode(encoding))
    assert (config.budget, config.rtol, config.method) == (1000, 0.5, {"preset": "bq"})
    assert config.checkpoint == r"C:\runs\data # True.journal"
    assert config.on_failure == "zero"
    table, (load_entry,) = config.integrand, config.integrand.distribution
    assert (table.function, table.numpy, table.outputs) == ("f.py:f", True, ["sag"])
    assert (load_entry.type, load_entry.truncate) == ("Normal", [-float("inf"), 0.5])
    assert load_entry.parameters == {"loc": -2, "scale": 0.25}


def test_a_comment_may_be_in_a_legacy_code_page(tmp_path):
    assert load(tmp_path, f"budget = 40  # Matérn\n{PROBLEM}".encode("cp1252")).budget == 40


def test_limits_that_look_like_decimal_commas_get_a_warning(tmp_path, capsys):
    load(tmp_path, "[integrand]  # not [0,5, 1]\nlower = [0,0,0]\nupper = [1, 2, 3]")
    assert not capsys.readouterr().err
    load(tmp_path, "[integrand]\nlower = [0,5, 0]\nupper = [1,5, 3]")
    assert "[0,5, 0] is read as 3 numbers" in capsys.readouterr().err


class Rule(ABC):
    @abstractmethod
    def apply(self): ...


@dataclass(frozen=True)
class Threshold(Rule):
    level: float = 1.0
    cap: int | None = 4

    def __post_init__(self):
        if self.level < 0:
            raise ValueError("level must not be negative")

    def apply(self): ...


@dataclass(frozen=True)
class Either(Rule):
    rules: tuple[Rule, ...]

    def apply(self): ...


@dataclass(frozen=True)
class Unrelated: ...


@dataclass(frozen=True)
class Settings:
    rule: Rule | None = Threshold(cap=9)
    spare: Rule | None = None
    rules: Sequence[Rule] = ()
    mode: Literal["shared", "per_axis"] = "shared"
    size: int | Literal["auto"] = 1
    span: tuple[float, float] = (0.0, 1.0)
    hook: Callable[[], None] | None = None


def update(text):
    builder = Builder({cls.__name__: cls for cls in (Rule, Threshold, Either, Unrelated)})
    return builder.update(Settings(), tomllib.loads(text), "top", selector="preset")


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ('rule = { type = "Threshold", level = 2 }', {"rule": Threshold(2.0, 4)}),
        ("rule = { level = 2 }", {"rule": Threshold(2.0, 9)}),
        ('rule = "Threshold"', {"rule": Threshold()}),
        ('rule = "none"', {"rule": None}),
        ('rule.cap = "none"', {"rule": Threshold(cap=None)}),
        (
            'rules = [{ type = "Either", rules = ["Threshold"] }]',
            {"rules": (Either((Threshold(),)),)},
        ),
        ('mode = "per_axis"\nsize = "auto"', {"mode": "per_axis", "size": "auto"}),
        ("span = [2, 3.5]", {"span": (2.0, 3.5)}),
    ],
)
def test_objects_are_built_from_their_type_hints(text, changes):
    assert update(text) == replace(Settings(), **changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('prest = "a"', "top: unknown key 'prest'; did you mean 'preset'?"),
        ('rule = "Treshold"', "top.rule: unknown type 'Treshold'; did you mean 'Threshold'?"),
        ('rule = "Unrelated"', "choose from Threshold, Either"),
        ('rule = { typ = "Either" }', "did you mean 'type'?"),
        (
            'rule = { type = "Either", rules = [{ type = "Threshold", levl = 1 }] }',
            "top.rule.rules[0]: unknown key 'levl'; did you mean 'level'?",
        ),
        ("spare = { level = 2 }", "top.spare: needs a type, one of Threshold, Either"),
        ('rule = "Either"', "top.rule.rules: this key is required"),
        ("rule.level = -1", "top.rule: level must not be negative"),
        ("rule.cap = 1.5", "top.rule.cap: should be a valid integer, not 1.5"),
        ('rules = "Threshold"', "top.rules: should be an array"),
        ('mode = "sharde"', "did you mean 'shared'?"),
        ("span = [1]", "top.span: should have 2 items, not 1"),
        ("hook = 1", "top.hook: this can be set only from Python"),
    ],
)
def test_a_mistake_in_an_object_is_named_at_any_depth(text, message):
    with pytest.raises(ConfigError) as caught:
        update(text)
    assert message in str(caught.value)


def test_the_method_table_changes_only_what_it_names():
    method = build_method(
        tomllib.loads("""
            preset = "paper"
            kernels = [{ type = "Matern", nu = 1.5 }, { type = "Wendland", smoothness = 4 }, "RBF"]
            split_test = { type = "BIC", penalty = 2.0 }
            recombination = "IndependentSum"
        """)
    )
    assert [type(kernel) for kernel in method.kernels] == [Matern, Wendland, RBF]
    assert (method.kernels[0].nu, method.kernels[1].smoothness) == (1.5, 4)
    assert method.split_test.penalty == 2.0
    assert isinstance(method.recombination, IndependentSum)
    for name in {field.name for field in fields(Method)} - {
        "kernels",
        "split_test",
        "recombination",
    }:
        assert repr(getattr(method, name)) == repr(getattr(Method.preset("paper"), name))


def as_toml_value(value):
    if isinstance(value, tuple | list):
        return [as_toml_value(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        table = {field.name: as_toml_value(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__, **table}
    if isinstance(value, bool | int | float | str):
        return value
    return "none" if value is None else type(value).__name__


@pytest.mark.parametrize("preset", ["default", "paper", "bq"])
def test_every_strategy_of_every_preset_can_be_spelled_out(preset):
    expected = Method.preset(preset)
    names = {field.name for field in fields(Method)} - {"kernels"}
    method = build_method({name: as_toml_value(getattr(expected, name)) for name in names})
    for name in names:
        assert as_toml_value(getattr(method, name)) == as_toml_value(getattr(expected, name))


def test_the_configs_in_the_manual_are_valid(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert blocks
    for block in blocks:
        assert isinstance(build_method(load(tmp_path, block).method), Method)
