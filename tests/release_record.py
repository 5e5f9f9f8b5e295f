"""What a release promises, and the script that records it. See `test_releases.py` for its use."""

import csv
import inspect
import io
import json
import math
import re
import sys
from functools import cache
from pathlib import Path
from typing import get_args

import torch
from torch.distributions import Beta, LogNormal, Normal
from typer.main import get_command
from typer.testing import CliRunner

import torch_hbq as hbq
from torch_hbq.cli import app
from torch_hbq.cli.bench_schema import BenchConfig
from torch_hbq.cli.schema import RunConfig

# Users are handed these and never build one, so their constructors are no promise.
HANDED_OUT = {"BatchResult", "Leaf", "Node", "Result", "Tree"}

# The runs below wrote the journals of every release, so they must stay as they are.
CONFIG = """\
budget = 40

[integrand]
lower = [0, -1]
upper = [1, 2]
names = ["length", "angle"]
"""


def kinked(X):
    return (X[:, 0] - 0.3).abs() * X[:, 1].exp()


def log_likelihood(X):
    misfit = (X - X.new_tensor([0.8, 1.2, 0.4])) / X.new_tensor([0.9, 0.8, 0.3])
    return (-misfit.square().sum(-1) / 2 - 40).masked_fill(X[:, 0] < -0.5, -math.inf)


def integrate(f, **options):
    return hbq.integrate(f, [0, -1], [1, 2], **options)


def log_evidence(f, **options):
    zero, one, two, three = torch.arange(4, dtype=torch.float64)
    prior = [Normal(zero, two), LogNormal(zero, one / 2), Beta(two, three)]
    return hbq.log_evidence(f, prior, **options)


RUNS = {"integrate": (integrate, kinked), "log_evidence": (log_evidence, log_likelihood)}


def command(*words):
    outcome = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def ask(config, *options):
    """The points that ``torch-hbq ask`` writes, by id."""
    rows = csv.DictReader(io.StringIO(command("ask", config, *options)))
    return {int(row["id"]): (float(row["length"]), float(row["angle"])) for row in rows}


def tell(config, points):
    """What ``torch-hbq tell`` reports after it is given the values at these points."""
    values = kinked(torch.tensor(list(points.values()), dtype=torch.float64)).tolist()
    rows = [f"{key},{x},{y},{z}" for (key, (x, y)), z in zip(points.items(), values, strict=True)]
    table = config.with_suffix(".csv")
    table.write_text("\n".join(["id,length,angle,value", *rows]))
    report = json.loads(command("tell", config, table, "--json"))
    table.unlink()
    return report


@cache
def roots():
    """The objects at which a promised name starts. Instances show members that classes do not."""
    result = log_evidence(log_likelihood, budget=16)
    return {
        "torch_hbq": hbq,
        "integrator": hbq.Integrator(0, 1),
        "result": result,
        "result.history[0]": result.history[0],
        "result.leaves[0]": result.leaves[0],
        "result.model": result.model,
        "result.posterior": result.posterior,
    }


def members(thing):
    """The public attributes, with the fields that a dataclass gives no default."""
    names = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
    return {name for name in names if not name.startswith("_")}


def arguments(function):
    """The names that a call may give in order, those it may give by keyword, and those it must."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in named if p.kind is not p.KEYWORD_ONLY],
        "keyword_only": [p.name for p in named if p.kind is p.KEYWORD_ONLY],
        "required": [p.name for p in named if p.default is p.empty],
    }


def command_line():
    """Each command, each of its flags, and the place of each of its arguments."""
    for name, subcommand in get_command(app).commands.items():
        yield name
        places = [each for each in subcommand.params if each.param_type_name == "argument"]
        yield from (f"{name} argument {place}" for place in range(1, len(places) + 1))
        for option in (each for each in subcommand.params if each not in places):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag}" if option.is_flag else f"{name} {flag} VALUE"


def config_keys():
    """Dotted keys. Those under ``method`` are the arguments of `Method` and of its parts."""
    yield from _keys(RunConfig, "run: ")
    yield from _keys(BenchConfig, "bench: ")


def _keys(hint, prefix):
    for key, field in getattr(hint, "model_fields", {}).items():
        yield prefix + key
        yield from _keys(field.annotation, f"{prefix}{key}.")
    for inner in get_args(hint):
        yield from _keys(inner, prefix)


def _python_names(manual):
    """Each export and each member that the manual names, with its arguments if it has any."""
    quoted = " ".join(re.findall(r"`([^`\n]+)`", manual))
    named, called = set(re.findall(r"\w+", quoted)), set(re.findall(r"(\w+)\(", quoted))
    owners = {name: thing for name, thing in roots().items() if thing is not hbq}
    for module in (hbq, *(getattr(hbq, name) for name in dir(hbq) if name not in hbq.__all__)):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, None if name in HANDED_OUT else _own_arguments(thing)
            if inspect.isclass(thing):
                owners[path] = thing
    for path, owner in owners.items():
        kind = owner if inspect.isclass(owner) else type(owner)
        foreign = [base for base in kind.__mro__ if not base.__module__.startswith("torch_hbq")]
        own = {name for base in kind.__mro__ if base not in foreign for name in vars(base)}
        inherited = {name for base in foreign for name in dir(base)} - own
        for name in (members(owner) - inherited) & {*named, *getattr(kind, "__members__", ())}:
            function = inspect.getattr_static(owner, name, None)
            takes = (
                name in called and inspect.isroutine(function) and callable(getattr(owner, name))
            )
            yield f"{path}.{name}", _own_arguments(getattr(owner, name)) if takes else None


def _own_arguments(thing):
    """`arguments`, or None where Python itself supplies the constructor."""
    if not callable(thing) or hasattr(thing, "__members__"):
        return None
    try:
        return arguments(thing)
    except ValueError:
        return None


def record(folder):
    """Write the promises and the journals of the release that is imported."""
    docs = Path(hbq.__file__).parents[1] / "docs"
    manual = "\n".join(page.read_text(encoding="utf-8") for page in docs.glob("*.md"))
    folder.mkdir(parents=True)
    names = sorted(dict(_python_names(manual)).items())
    files = {
        "python.jsonl": [json.dumps({"name": name, **(takes or {})}) for name, takes in names],
        "commands.txt": sorted(command_line()),
        "config_keys.txt": sorted(set(config_keys())),
        "ask_tell.toml": CONFIG.splitlines(),
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    for name, (run, f) in RUNS.items():
        run(f, budget=40, checkpoint=folder / f"{name}.journal")
    config = folder / "ask_tell.toml"
    for count, answered in ((12, 10), (6, 3)):
        tell(config, dict(list(ask(config, "--count", count).items())[-answered:]))
    for lock in folder.glob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]))
