"""Workers, resuming, files, the command line and what a run says of itself."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from posteriors import decay_model, decay_table, linear_table

from lenkf_dist import DivergenceError, InputError, LenkfWarning, ingest, invert, predict
from lenkf_dist.cli.main import main
from lenkf_dist.methods.sampler import plan
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.methods.sampler.collector import Outcome
from lenkf_dist.methods.sampler.diagnostics import effective_size, split_rhat
from lenkf_dist.methods.sampler.phase import Phase
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.models.regression import LinearModel
from lenkf_dist.observations.tables import shuffle
from lenkf_dist.observations.tables.store import open_table
from lenkf_dist.options import SelectionOptions

pytestmark = pytest.mark.filterwarnings("ignore:the run has not converged")

JOBS = {
    "pooled": {"prior": "spike-slab", "estimator": "em", "stages": 12},
    "printed": {"scheme": "paper", "members": 12, "shard_size": 4, "stages": 30},
    "forward": {"model": decay_model(), "members": 8, "shard_size": 4, "stages": 30},
}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "_CHUNK_BYTES", 2048)
    ingest(decay_table(2000), tmp_path / "table.zarr", response="y")
    return tmp_path / "table.zarr"


@pytest.mark.parametrize("job", JOBS)
def test_workers_give_the_same_bits(store, scheduler, job):
    xr.testing.assert_equal(invert(store, scheduler=scheduler, **JOBS[job]), invert(store, **JOBS[job]))


@pytest.mark.parametrize("job", JOBS)
def test_resume_gives_the_same_bits(store, tmp_path, monkeypatch, job):
    monkeypatch.setattr(plan, "_SECONDS_PER_ROUND", 1.2e-3)
    advance, output = Phase.advance, tmp_path / "result.zarr"

    def failing(self, numbers, *rest):
        if self.collector.stages == JOBS[job]["stages"] and numbers.stop == self.collector.stages:
            raise KeyboardInterrupt
        return advance(self, numbers, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Phase, "advance", failing)
        invert(store, output, checkpoint_seconds=0, **JOBS[job])
    with pytest.raises(InputError, match="`seed`"):
        invert(store, output, resume=True, seed=1, **JOBS[job])
    xr.testing.assert_equal(invert(store, output, resume=True, **JOBS[job]), invert(store, **JOBS[job]))


@pytest.mark.parametrize("size", [7, 200, 1999])
def test_batches_see_every_row_equally_often(store, tmp_path, size):
    table = open_table(store, tmp_path, SelectionOptions())
    problem = Problem(table, LinearModel(["x1"], None, np.dtype(float)), None, None, None, 1.0, None)
    batches = [rows.features[:, 0] for rows in Batches(problem, size, 0)(range(100 * 2000 // size))]
    assert all(len(set(batch)) == size for batch in batches)
    counts = np.unique(np.concatenate(batches), return_counts=True)[1]
    assert len(counts) == 2000 and np.abs(counts - 100).max() < 40
    np.testing.assert_array_equal(next(Batches(problem, size, 0)(range(31, 40))).features[:, 0], batches[31])


def test_result_does_not_grow_with_the_stages():
    short, long = (
        invert(linear_table(), scheme="paper", members=4, draws=400, stages=stages) for stages in (400, 4000)
    )
    assert long.nbytes == short.nbytes and long["stage"][-1] == 4000


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_command_line_with_prediction(tmp_path, capsys, name):
    x, y = linear_table(3000)
    table = pd.DataFrame(x, columns=["a", "b", "ç"]).assign(y=y)
    table[:1000].to_csv(tmp_path / "old.csv", index=False)
    table[1000:].to_parquet(tmp_path / "new.parquet")
    words = ["invert", tmp_path / "old.csv", "-o", tmp_path / name, "--predict", tmp_path / "new.parquet"]
    assert main([*map(str, words), "--response", "y", "--draws", "1280"]) == 0
    assert "noise sd, estimated: 0." in capsys.readouterr().out
    with xr.open_dataset(tmp_path / name) as result:
        assert result["parameter"].values.tolist() == ["a", "b", "ç", "intercept"]
        covered = np.mean((result["prediction_lower"] < y[1000:]) & (y[1000:] < result["prediction_upper"]))
        assert covered == pytest.approx(0.95, abs=0.025)
        again = predict(tmp_path / name, table[1000:1010])
        xr.testing.assert_allclose(again["prediction_upper"], result["prediction_upper"][:10])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_draws():
    arviz, result = pytest.importorskip("arviz"), invert(linear_table())
    summary = arviz.summary(result[["draws", "noise_sd_draws"]], kind="stats", round_to=6)
    np.testing.assert_allclose(summary["sd"][:4], result["posterior_sd"], rtol=0.04)


def test_a_short_run_warns_and_a_wild_step_is_caught():
    with pytest.warns(LenkfWarning, match="has not converged"):
        assert not invert(linear_table(), noise_sd=0.5, batch_size=10, stages=20).attrs["converged"]
    with pytest.raises(DivergenceError, match=r"member \d+ .* stage \d+; lower `step_size`"):
        invert(linear_table(), method="sgld", scheme="paper", step_size=100, stages=100, noise_sd=0.5)
    with pytest.raises(DivergenceError, match="residuals are far larger"):
        invert(linear_table(), method="sgld", scheme="paper", step_size=100, stages=100)


@pytest.mark.parametrize(("shared", "expected"), [(0, 50 * 400 / 3), (0.5, 400 / 3 / 0.51)])
def test_effective_size_allows_for_noise_that_members_share(shared, expected):
    rng, series = np.random.default_rng(0), np.zeros((401, 50, 30))
    for t in range(1, 401):
        shocks = shared**0.5 * rng.standard_normal(30) + (1 - shared) ** 0.5 * rng.standard_normal((50, 30))
        series[t] = 0.5 * series[t - 1] + shocks
    halves = series[1:].reshape(2, 200, 50, 30)
    outcome = Outcome({}, None, series[1:].mean(1), 200, halves.mean(1), 200 * halves.var(1), None, {})
    assert np.median(effective_size(outcome)) == pytest.approx(expected, rel=0.25)
    assert split_rhat(outcome).max() < 1.02
    assert split_rhat(outcome._replace(means=outcome.means + 2 * np.arange(2)[:, None, None])).min() > 1.05


TABLE = "a,b,y\n1,2,3.1\n2,1,3.9\n3,5,9.2\n4,3,9.1\n5,9,15.3\n6,2,11\n"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (TABLE.replace("5,9,", "5,nine,"), "", "nine"),
        (TABLE.replace("5,9,", "5,,"), "", "--drop-missing"),
        (TABLE.replace("y", "z"), "", "no column 'y'"),
        ("a,b,y\n1,7,1\n2,7,3\n3,7,2\n4,7,6\n", "", "'b' is constant"),
        ("a,y\n1,5\n2,5\n3,5\n", "", "is constant, so its noise"),
        ("a,y\n1,2\n2,4\n3,6\n5,10\n", "", "fits the response exactly"),
        ("a,b,y\n1,2,3\n2,1,5\n4,4,4\n", "", "too few to determine 3 parameters and the noise"),
        (TABLE.replace("b", "intercept"), "", "--no-intercept"),
        (TABLE, "--noise-sd 0", "--noise-sd must be"),
        (TABLE, "--prior-sd nan", "--prior-sd must be"),
        (TABLE, "--noise-sd 1 --noise-column b", "give only one"),
        (TABLE, "--noise-covariance absent.csv", "absent.csv"),
        (TABLE, "--spike-sd 1", "only to --prior spike-slab"),
        (TABLE, "--prior spike-slab --prior-sd 1 --spike-sd 2", "must be below"),
        (TABLE, "--family poisson --noise-sd 1", "only to --family gaussian or --family censored"),
        (TABLE, "--stages 10 --burn-in 9", "--burn-in must leave"),
        (TABLE, "--split 1", "--split must be"),
    ],
)
def test_refusals_leave_nothing_behind(tmp_path, monkeypatch, capsys, text, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(text)
    assert main(["invert", "t.csv", "-o", "r.zarr", "--response", "y", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_python_only_refusals():
    for settings, message in [
        ({"noise_covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"prior": lambda beta: beta[:1]}, r"shape \(1,\), not \(3,\)"),
        ({"memebrs": 3}, "no setting 'memebrs'; did you mean `members`"),
        ({"predict": np.zeros((4, 2))}, r"shape \(n, 3\)"),
        ({"predict": np.full((4, 3), np.nan)}, "missing"),
    ]:
        with pytest.raises(InputError, match=message):
            invert(linear_table(), **settings)
