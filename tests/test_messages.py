"""Messages name keywords in Python and flags in the command, and leave the user's own words alone."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lenkf_dist
from lenkf_dist import InputError, LenkfWarning
from lenkf_dist.cli.main import main
from lenkf_dist.errors import blaming, kw, showing_flags
from lenkf_dist.options.commands import FUNCTIONS

PACKAGE = Path(lenkf_dist.__file__).parent
OPTIONS = {name for command in FUNCTIONS.values() for name in command.keywords()}
NODES = [
    (path.name, node)
    for path in PACKAGE.rglob("*.py")
    if "cli" not in path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def test_no_message_outside_the_command_holds_a_flag():
    texts = [(name, node.value) for name, node in NODES if isinstance(getattr(node, "value", None), str)]
    found = {(name, flag) for name, text in texts for flag in re.findall(r"(?<![\w-])--[a-z][\w-]*", text)}
    of_other_programs = ("--constraint", "--no-dashboard", "--dashboard-address", "--tls")
    assert [(name, flag) for name, flag in found if not flag.startswith(of_other_programs)] == []
    pieces = [(name, node.values[:-1]) for name, node in NODES if isinstance(node, ast.JoinedStr)]
    assert [
        name for name, parts in pieces for part in parts if str(getattr(part, "value", "")).endswith("--")
    ] == []


def test_messages_name_only_real_options():
    def is_kw(node):
        return getattr(node, "id", None) == "kw"

    named = {node.attr for _, node in NODES if isinstance(node, ast.Attribute) and is_kw(node.value)}
    calls = [node.args[0] for _, node in NODES if isinstance(node, ast.Call) and is_kw(node.func)]
    named |= {name.value for name in calls if isinstance(name, ast.Constant)}
    assert len(named) > 40 and named <= OPTIONS


@pytest.mark.parametrize(
    ("mark", "keyword", "flag"),
    [
        (kw.step_size, "`step_size`", "--step-size"),
        (kw("scheme", "paper"), '`scheme="paper"`', "--scheme paper"),
        (kw("overwrite", True), "`overwrite=True`", "--overwrite"),
        (kw("intercept", False), "`intercept=False`", "--no-intercept"),
        (kw("missing_value", -999.0), "`missing_value=-999.0`", "--missing-value=-999"),
        (kw("time_units", "días\0 x"), '`time_units="días\\u0000 x"`', "--time-units 'días\0 x'"),
    ],
    ids=range(6),
)
def test_an_error_is_spelt_for_whoever_shows_it(mark, keyword, flag):
    with pytest.raises(InputError) as caught, blaming("`seed` --seed.nc"):
        raise InputError(f"pass {mark}")
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == error.args[0] == f"`seed` --seed.nc: pass {keyword}"
    with showing_flags():
        assert str(error) == f"`seed` --seed.nc: pass {flag}"


def test_an_error_from_a_worker_shows_flags_in_the_command(tmp_path, scheduler, capsys):
    pd.DataFrame({"x": range(6), "y": [0, 1, 2.5, 3, 1, 2]}).to_csv(table := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match='`family="poisson"` needs whole counts'):
        lenkf_dist.invert(table, response="y", family="poisson", scheduler=scheduler)
    words = ["invert", str(table), "--response=y", "--family=poisson", f"--scheduler={scheduler}"]
    assert main([*words, "-o", str(tmp_path / "a.zarr")]) == 2
    assert "--family poisson needs whole counts" in capsys.readouterr().err


def test_warnings_and_their_record_follow_the_caller_and_spare_names(tmp_path, capsys):
    x, y = np.random.default_rng(0).standard_normal((2, 30))
    table = tmp_path / "t.csv"
    pd.DataFrame({"`prior_sd`": x, "--seed": 2 * x, "y": y}).to_csv(table, index=False)
    with pytest.warns(LenkfWarning) as caught:
        result = lenkf_dist.invert(table, response="y", stages=8, members=4)
    for text in (str(caught[0].message), result.attrs["warnings"]):
        assert "--seed" in text and "with `columns`, or pass `prior_sd`" in text
    output = tmp_path / "a.zarr"
    assert main(["invert", str(table), "--response=y", "--stages=8", "--members=4", "-o", str(output)]) == 0
    for text in (capsys.readouterr().err, xr.open_zarr(output).attrs["warnings"]):
        assert "`prior_sd`" in text and "with --columns, or pass --prior-sd" in text
