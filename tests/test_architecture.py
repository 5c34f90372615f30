"""The recipes of docs/architecture.md work as written, and the package keeps to its naming rule."""

import ast
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import lenkf_dist

PACKAGE = Path(lenkf_dist.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"

USES = """
import json
import numpy as np
import xarray as xr
import lenkf_dist
from lenkf_dist.cli.main import main
from linear_gaussian import kalman_filter, standard_errors
from simulated_fields import anomalies, observe

rng = np.random.default_rng(0)
x = rng.standard_normal((200, 1))
logs = 1 + 0.5 * x[:, 0] + 0.3 * rng.standard_normal(200)
posterior = lenkf_dist.invert((x, np.exp(logs)), family="lognormal")
assert (abs(posterior.posterior_mean - np.polyfit(x[:, 0], logs, 1)) < 0.2 * posterior.posterior_sd).all()

model = lenkf_dist.StateSpaceModel(
    propagate=lambda x: x / 2, initial_mean=[0, 0], initial_covariance=1,
    model_noise=1, observation_noise=0.09
)
values, one = rng.standard_normal((4, 2)), np.eye(2)
exact = kalman_filter(one / 2, one, np.zeros(2), one, [(row, one, 0.09 * one) for row in values])
for data, settings in (np.exp(values), {"family": "lognormal"}), (values, {"predictive": "diagonal"}):
    result = lenkf_dist.assimilate(data, model=model, members=400, increments=True, **settings)
    assert max(standard_errors(exact, result, 400)) < 4
    xr.testing.assert_allclose(result.increment, result.analysis_mean - result.forecast_mean)

truth = anomalies(12, lat=np.arange(0.0, 12, 3), lon=np.arange(0.0, 12, 3))
np.exp(observe(truth)).to_netcdf("field.nc")
flags = "--family lognormal --predictive diagonal --increments --quiet".split()
assert main(["assimilate", "field.nc", "-o", "out.nc", *flags]) == 0
result = xr.load_dataset("out.nc")
assert json.loads(result.settings)["increments"] is True
assert abs(result.latent_mean - truth).where(result.observed > 0).mean() < 0.3
xr.testing.assert_allclose(result.increment, result.analysis_mean - result.forecast_mean, atol=1e-5)
"""


def follow(recipe, root):
    """Make its changes under `root`, and return the files that they are in."""
    changed = set()
    for kind, name, body in re.findall(r"^```(py|diff)\n(?:#|---) (\S+)\n(.*?)^```", recipe, re.M | re.S):
        if kind == "diff":
            lines, text = body.splitlines(keepends=True), (root / name).read_text()
            before = "".join(line[1:] or "\n" for line in lines if line[0] != "+")
            assert text.count(before) == 1
            body = text.replace(before, "".join(line[1:] or "\n" for line in lines))
        (root / name).write_text(body)
        changed.add(name)
    return changed


def test_each_recipe_takes_one_file_and_works(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "lenkf_dist")
    recipes = PAGE.read_text().split("\n### ")[1:]
    assert [len(follow(recipe, tmp_path)) for recipe in recipes] == [1, 1, 1, 1]
    paths = os.pathsep.join(map(str, [tmp_path, Path(__file__).parent]))
    ran = subprocess.run(
        [sys.executable, "-c", USES],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
