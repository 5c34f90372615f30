"""All that programs, scripts and job files could name in a release is still there."""

import inspect
import json
import shutil
import socket
from contextlib import chdir
from functools import reduce
from pathlib import Path
from pkgutil import resolve_name

import pytest
from stored.examples import (
    CLUSTERS,
    EXAMPLES,
    FIELD,
    OWN,
    PYTHON_ONLY,
    TABLE,
    WATCHED,
    call,
    outline,
    write_inputs,
)

import lenkf_dist
from lenkf_dist.cli.main import build_parser, main

pytestmark = pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")

LISTINGS = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface_*.json"))]


def united(old, new):
    """One call then serves all releases. Of two defaults the older is passed, as a program may still do."""
    if isinstance(old, dict):
        return new | {key: united(value, new[key]) if key in new else value for key, value in old.items()}
    return list(dict.fromkeys(old + new)) if isinstance(old, list) and isinstance(new, list) else old


RELEASED = reduce(united, LISTINGS)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("inputs")):
        write_inputs()
        lenkf_dist.invert(**TABLE, output="posterior.nc").close()
    return folder


@pytest.fixture
def _among_inputs(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "inputs"))


@pytest.mark.parametrize(
    ("name", "released"), [one for listing in LISTINGS for one in listing["names"].items()]
)
def test_a_name_exists_and_takes_its_arguments(name, released):
    thing = resolve_name(name)
    if "bases" in released:
        assert set(released["bases"]) <= {base.__name__ for base in thing.__mro__}
    elif released:
        signature, positional = inspect.signature(thing), released["positional"]
        assert signature.bind_partial(*positional).arguments == {name: name for name in positional}
        signature.bind(**dict.fromkeys(released["required"]))
        signature.bind(**dict.fromkeys(positional + released["keywords"]))


@pytest.mark.usefixtures("_among_inputs")
@pytest.mark.parametrize(("entry", "name"), [(entry, name) for entry in EXAMPLES for name in EXAMPLES[entry]])
def test_a_call_with_every_keyword_gives_its_variables_attributes_and_settings(entry, name):
    with call(entry, RELEASED["keywords"][entry] | EXAMPLES[entry][name]) as result:
        outlines = [one["results"][entry][name] for one in LISTINGS if name in one["results"][entry]]
        assert not set(" | ".join(outlines).split(" | ")) - set(outline(result))


@pytest.mark.parametrize("entry", RELEASED["keywords"])
def test_the_examples_give_every_keyword_a_value(entry):
    """None might be dropped unread. The tests of workers give these two theirs."""
    assert RELEASED["keywords"][entry].keys() <= {"scheduler", "scheduler_file"}.union(
        *EXAMPLES[entry].values()
    )


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_flag_and_choice_is_understood(command, capsys):
    """An unknown flag keeps the command from running, and must be all that it objects to."""
    released = RELEASED["commands"][command]
    for words in released["flags"]:
        with pytest.raises(SystemExit):
            main([command, *released["required"].split(), *words.split(), "--unheard-of"])
        assert capsys.readouterr().err.endswith("unrecognized arguments: --unheard-of\n"), words


@pytest.mark.parametrize(
    "words", ["--version", "--help", *(f"{name} --help" for name in RELEASED["commands"])]
)
def test_the_command_describes_itself(words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words.split())
    assert stop.value.code == 0
    assert "lenkf" in capsys.readouterr().out


@pytest.fixture
def schedulers(_among_inputs):
    """A job that is only checked connects to neither."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        Path("scheduler.json").write_text(json.dumps({"address": address}))
        yield [{"scheduler": address}, {"scheduler_file": "scheduler.json"}]


def check_job(**tables):
    lines = ["format_version = 1"]
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    Path("job.toml").write_text("\n".join(lines))
    assert main(["run", "job.toml", "--check"]) == 0, tables


def as_step(keywords):
    step = {"output": "out.zarr"} | {name: value for name, value in keywords.items() if value is not None}
    for keyword, opposite in {"progress": "quiet", "intercept": "no_intercept"}.items():
        if keyword in step:
            step[opposite] = not step.pop(keyword)
    return step


@pytest.mark.parametrize("command", ["ingest", "assimilate", "invert", "report"])
def test_every_key_of_a_step_is_understood(command, schedulers):
    named = OWN | {"model": "stored.examples:NAMED_MODEL"}
    more = {
        "ingest": [{"inputs": "grid.nc", "var": "x", "quiet": True} | place for place in schedulers],
        "assimilate": [
            *(FIELD | place for place in schedulers),
            FIELD | {"no_smooth": True, "no_advection": True, "no_gap_shift": True},
            named | WATCHED | {"localisation": 2, "inflation": 1.1, "keep_draws": True, "timeout": 60},
            named | {"estimate": ["model_noise"], "estimator": "em", "passes": 2},
            named | {"no_diagnostics": True, "iterated": True},
        ],
        "invert": [TABLE | place for place in schedulers],
        "report": [{"result": "posterior.nc", "output": "report.html", "overwrite": True}],
    }
    entries = [entry for entry in EXAMPLES if entry.startswith(command) and entry != "assimilate own"]
    examples = [one for entry in entries for one in EXAMPLES[entry].values() if one not in PYTHON_ONLY]
    steps = [*map(as_step, [*more[command], *examples])]
    for step in steps:
        check_job(**{command: step})
    assert set(RELEASED["commands"][command]["job keys"]) - {"intercept"} <= set().union(*steps)


@pytest.mark.parametrize("kind", RELEASED["cluster keys"])
def test_every_key_of_a_cluster_is_understood(kind, schedulers):
    tables = schedulers if kind == "scheduler" else [CLUSTERS[kind]]
    for table in tables:
        check_job(invert=as_step(TABLE), cluster={"kind": kind, "worker_timeout": 60} | table)
    assert set(RELEASED["cluster keys"][kind]) <= {"worker_timeout"}.union(*tables)


@pytest.mark.usefixtures("_among_inputs")
def test_the_one_flag_and_key_that_0_2_0_added_is_understood():
    check_job(invert=TABLE | {"output": "out.zarr", "intercept": True})
    assert build_parser("invert").parse_args(["invert", "x", "-o", "y", "--intercept"]).intercept
