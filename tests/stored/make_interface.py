"""List what a release offers to programs: `python -m stored.make_interface NAME.json`.

The release must make it, so put its code and then tests/ on PYTHONPATH. Unlike the tests, this
script reads that release's own tables. Never replace a listing.
"""

import inspect
import json
import sys
import tempfile
from contextlib import chdir
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

from stored.examples import EXAMPLES, call, outline, write_inputs

import lenkf_dist
import lenkf_dist.plots


def internal(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"lenkf_dist.{module}"), name)


def public_names():
    names = [
        *(
            f"{module.__name__}:{name}"
            for module in (lenkf_dist, lenkf_dist.plots)
            for name in module.__all__
        ),
        "lenkf_dist:ForwardModel.from_jax",
        *(f"lenkf_dist:Filter.{name}" for name in dir(lenkf_dist.Filter) if not name.startswith("_")),
        "lenkf_dist.models.lorenz96:lorenz96_step",
        "lenkf_dist.cli.main:main",
    ]
    return {name: described(resolve_name(name)) for name in names}


def described(thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__[1:-1]]}
    if not callable(thing):
        return {}
    parameters = inspect.signature(thing).parameters.values()
    return {
        "positional": [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD],
        "keywords": [one.name for one in parameters if one.kind is one.KEYWORD_ONLY],
        "required": [
            one.name for one in parameters if one.default is one.empty and one.kind != one.VAR_KEYWORD
        ],
    }


def keywords():
    """What each function takes through `**`, with its default."""
    functions, found = internal("options.commands.FUNCTIONS"), {}
    labels = {"own": "own model", "table": "tables"}
    for entry in EXAMPLES:
        function, _, label = entry.partition(" ")
        label = "fields" if entry == "ingest field" else labels.get(label, label)
        known = functions[function].keywords()
        found[entry] = {name: one.default for name, one in known.items() if label in one.uses}
    return found


def commands():
    """Each command's flags as they may be written, with every choice, and its keys in a job file."""
    found = {}
    for command in internal("cli.main.COMMANDS"):
        parser = internal("cli.job_files.steps.StepParser")(command)
        required, uses = [], []
        for action in parser._actions:
            if action.required:
                required += [*action.option_strings[:1], "x"]
            value = {int: "2", None: "x"}.get(action.type, "0.5")
            values = [[]] if action.nargs == 0 else [[choice] for choice in action.choices or [value]]
            values += [[value, value]] * (action.nargs == "+")
            uses += [[flag, *words] for flag in action.option_strings for words in values]
        found[command] = {
            "required": " ".join(required),
            "flags": [" ".join(words) for words in uses],
            "job keys": [] if command == "run" else list(parser.keys),
        }
    return found


def cluster_keys():
    started = {
        kind: [one.name for one in fields(made)]
        for kind, made in internal("cli.job_files.cluster._STARTED").items()
    }
    kinds = internal("cli.job_files.cluster._BY_FLAGS") | started
    return {kind: [*internal("cli.job_files.cluster._ANY_KIND"), *keys] for kind, keys in kinds.items()}


def outline_of(entry, example):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        return " | ".join(outline(call(entry, example)))


if __name__ == "__main__":
    listing = {
        "names": public_names(),
        "keywords": keywords(),
        "commands": commands(),
        "cluster keys": cluster_keys(),
        "results": {
            entry: {name: outline_of(entry, example) for name, example in examples.items()}
            for entry, examples in EXAMPLES.items()
        },
    }
    with Path(sys.argv[1]).open("x") as file:
        print(json.dumps(listing, indent=1), file=file)
