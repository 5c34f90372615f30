"""The pipelines' quick modes, and their headline figures on one data set each."""

import json
from dataclasses import replace

import pytest

from pipelines import hard_setups, lorenz96, nonlinear_observation


def last_line(capsys):
    return json.loads(capsys.readouterr().out.splitlines()[-1])


def test_lorenz96_quick(capsys):
    lorenz96.main(["--quick", "--json"])
    scores = last_line(capsys)
    assert scores["sakov_oke"]["rmse"] < scores["default"]["rmse"] < scores["paper"]["rmse"] < 2
    assert scores["enkf"]["coverage"] < 0.9 < min(scores[name]["coverage"] for name in ("paper", "default"))


# One data set's RMSE has a standard deviation of about 3%, and its coverage of about 0.01.
@pytest.mark.parametrize(
    ("name", "rmse"),
    [
        ("default", 1.30),
        ("default_no_positions", 1.30),
        ("sakov_oke", 0.19),
        ("sakov_oke_no_positions", 0.19),
        ("sakov_oke_enkf", 0.22),
        ("sakov_oke_letkf", 0.22),
    ],
)
def test_lorenz96_at_full_length(name, rmse):
    scores = lorenz96.run(name, data_sets=1, quick=False, workers=0)
    assert scores["rmse"] == pytest.approx(rmse, rel=0.1)
    assert 0.92 < scores["coverage"] < 0.975


@pytest.mark.filterwarnings("ignore:from stage")
@pytest.mark.parametrize(
    ("name", "stages", "rmse"),
    [("seven_members", 1000, 0.26), ("two_scale", 200, 0.22), ("interval_0.6_iterated", 60, 0.55)],
)
def test_a_hard_set_up_is_near_its_tuned_score(name, stages, rmse):
    make, _, settings, _ = hard_setups.RUNS[name]
    scores = replace(make(0, stages), dropped=stages // 2).scores(**settings)
    assert scores["rmse"] < rmse and scores["coverage"] > 0.88


def test_many_components_without_positions_keep_their_spread():
    scores = hard_setups.without_positions(400, 0, 11).scores(members=32)
    assert scores["rmse"] < 0.42 and scores["coverage"] > 0.86


def test_nonlinear_observation_quick(capsys):
    nonlinear_observation.main(["--quick", "--json"])
    for rows in last_line(capsys).values():
        # 200 independent draws would leave errors of 0.07 sd.
        assert max(rows["default"]["mean_error"], rows["default"]["spread_error"]) < 0.2
        assert rows["default"]["mean_error"] < rows["enkf_tuned"]["mean_error"]
