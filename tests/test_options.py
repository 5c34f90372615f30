"""The table of options: what it makes, and what a resumed run keeps of it."""

import inspect
import json
import logging
import pydoc
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lenkf_dist
from lenkf_dist import InputError, StateSpaceModel, assimilate
from lenkf_dist.cli.job_files.steps import StepParser
from lenkf_dist.cli.main import build_parser, main
from lenkf_dist.options import FieldModelOptions, OwnModelOptions
from lenkf_dist.options.commands import COMMANDS, FUNCTIONS, OWN
from lenkf_dist.options.declaring import Rule, differs, option
from lenkf_dist.options.kinds import SWITCH, whole
from lenkf_dist.runtime.saving import load_json, save_json

MODEL = StateSpaceModel(
    propagate=lambda x: 0.9 * x,
    initial_mean=np.zeros(2),
    initial_covariance=1.0,
    model_noise=0.1,
    observation_noise=0.5,
)
VALUES = np.random.default_rng(0).standard_normal((12, 2))
FIELD = xr.DataArray(VALUES, {"time": xr.date_range("2000", periods=12), "x": [0.0, 1.0]}, name="v")

ENSEMBLE = "model scheme members shard_size iterations burn_in batch_size step_size step_decay seed "
TEXT = "encoding delimiter decimal date_order skip_rows "
GRIDDED = ENSEMBLE + TEXT + "holdout train_until var sel missing_value time_var time_units calendar lat_var "
GRIDDED += "lon_var error_var grid time_step "
FAMILY = "family lower_bound upper_bound "
STORED_BY_0_1_0 = {
    "field": GRIDDED + FAMILY + "predictive latent_sd harmonics persistence correlation_length "
    "model_error_sd obs_error_sd",
    "lstm": GRIDDED + "method hidden_units lags split noise_variance",
    OWN: ENSEMBLE + FAMILY + "method predictive localisation inflation split estimate keep_draws",
    "": ENSEMBLE + TEXT + FAMILY + "response columns drop_missing intercept hidden_units prior prior_sd "
    "spike_sd prior_inclusion latent_sd noise_sd noise_column noise_covariance estimator method stages "
    "step_plateau split draws",
}


def settings(result):
    return json.loads(result.attrs["settings"])


@pytest.mark.parametrize("label", STORED_BY_0_1_0)
def test_released_settings_are_stored_and_later_ones_say_what_earlier_runs_had(label):
    group = (COMMANDS["assimilate"].variants | COMMANDS["invert"].variants)[label]
    stored, released = group().stored.keys(), set(STORED_BY_0_1_0[label].split())
    assert stored >= released
    later = [group.declared[name] for name in stored - released]
    assert [one.name for one in later if one.before is ... and one.default not in (None, False)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_shows_the_real_keywords(name):
    function = getattr(lenkf_dist, name)
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    keywords = [key for key, one in parameters.items() if one.kind is one.KEYWORD_ONLY]
    assert keywords == [key for key in FUNCTIONS[name].keywords() if key != "output"]
    assert len(parameters) == len(keywords) + 2
    assert all(f"\n    {key}: " in text for key in keywords)
    assert "\0" not in text and "--" not in function.__doc__


def test_the_defaults_that_a_signature_shows_are_true_and_none_is_the_default():
    call = inspect.signature(assimilate).bind(VALUES, None, model=MODEL)
    call.apply_defaults()
    assert (call.kwargs["seed"], call.kwargs["checkpoint_seconds"]) == (0, 60)
    plain = assimilate(VALUES, model=MODEL)
    for keywords in (call.kwargs, dict.fromkeys(call.kwargs) | {"model": MODEL}):
        result = assimilate(VALUES, **keywords)
        assert result.equals(plain) and settings(result) == settings(plain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: assimilate(FIELD, membres=3), "no setting 'membres'; did you mean .*members"),
        (lambda: assimilate(FIELD, lags=3), "lags.* not a setting of the field model, only of the lstm"),
        (lambda: assimilate(VALUES, model=MODEL, holdout=0.1), "not a setting of your own model"),
        (lambda: assimilate(FIELD, model=object()), "field, lstm, or package.module:name, or a State"),
        (lambda: assimilate(FIELD, predictive="auto"), "one of gaussian, mixture"),
        (lambda: assimilate(FIELD, family="poisson", latent_sd=0), "`latent_sd` must be .* above 0"),
        (lambda: assimilate(FIELD, overwrite="no"), "true or false"),
        (lambda: lenkf_dist.ingest(FIELD, "a.zarr", calender="noleap"), "did you mean .*calendar"),
        (lambda: lenkf_dist.invert("a.csv", priorsd=1), "did you mean .*prior.sd"),
        (lambda: lenkf_dist.predict("a.zarr", "a.csv", levels=0.5), "did you mean .*level"),
        (lambda: lenkf_dist.report("a.zarr", "a.html", overwrit=True), "did you mean .*overwrite"),
    ],
)
def test_a_wrong_keyword_is_an_input_error_with_a_way_out(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from lenkf_dist.cli.main import COMMANDS, build_parser\n"
        "build_parser(None).format_help(); assert 'lenkf_dist.options' not in sys.modules\n"
        "for name in COMMANDS: build_parser(name).format_help()\n"
        "print(sorted({'numpy', 'dask', 'xarray', 'pandas', 'numba'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_one_declaration_makes_the_flag_the_key_the_check_and_the_setting(monkeypatch, capsys):
    class Later(FieldModelOptions):
        """Later"""

        window: int = option(whole(1), "N", "steps, of which 5% are dropped", 3, before=1)
        smooth: bool = option(SWITCH, None, "use later data too", True, before=False)

    monkeypatch.setitem(COMMANDS["assimilate"].variants, "field", Later)
    with pytest.raises(SystemExit):
        main(["assimilate", "--help"])
    assert "5% are dropped. Default: 3" in " ".join(capsys.readouterr().out.split())
    assert (
        build_parser("assimilate").parse_args(["assimilate", "a", "-o", "b", "--no-smooth"]).smooth is False
    )
    for key in ({"smooth": False}, {"no_smooth": True}):
        args = StepParser("assimilate").step({"inputs": "a", "output": "b", "window": 2} | key).args
        assert (args.window, args.smooth) == (2, False)
    with pytest.raises(InputError, match="whole number of at least 1"):
        assimilate(FIELD, window=0)
    assert (
        settings(assimilate(FIELD, window=2, model_error_sd=1)).items()
        >= {"window": 2, "smooth": True}.items()
    )


def test_a_new_module_is_a_choice_of_predictive(tmp_path, monkeypatch):
    from lenkf_dist.methods import predictives
    from lenkf_dist.options import PREDICTIVES, kinds

    folder = Path(predictives.__file__).parent
    assert kinds.modules_in(str(folder)) == PREDICTIVES
    shutil.copy(folder / "gaussian.py", tmp_path / "copied.py")
    (tmp_path / "_helper.py").touch()
    assert kinds.modules_in(str(tmp_path)) == ["copied"]
    monkeypatch.setattr(predictives, "__path__", [str(folder), str(tmp_path)])
    for label, data, keywords in [("field", FIELD, {"model_error_sd": 1}), (OWN, VALUES, {"model": MODEL})]:
        expected, variants = assimilate(data, **keywords), COMMANDS["assimilate"].variants
        later = type("Later", (variants[label],), {"predictive": differs(kind=kinds.choice("copied"))})
        monkeypatch.setitem(variants, label, later)
        result = assimilate(data, predictive="copied", **keywords)
        assert settings(result)["predictive"] == "copied"
        np.testing.assert_allclose(result["analysis_mean"], expected["analysis_mean"], atol=1e-5)


class NextRelease(OwnModelOptions):
    """With a new option and other defaults."""

    hindsight: bool = option(SWITCH, None, "use later data too", True, before=False)
    members = differs(default=30)
    shard_size = differs(default=7)
    inflation = differs(default=Rule("1.1", lambda options: 1.1))


@pytest.fixture(params=["today", "0.1.0"])
def resume(request, tmp_path, monkeypatch):
    """Half a run with seed 3, and a function that continues it under the next release."""
    output = tmp_path / "a.zarr"
    assimilate(VALUES[:6], output, model=MODEL, seed=3).close()
    if request.param == "0.1.0":
        path = tmp_path / "a.zarr.checkpoint/run/manifest.json"
        manifest = load_json(path)
        del manifest["defaulted"]
        save_json(path, manifest)
    expected = assimilate(VALUES, model=MODEL, seed=3)
    monkeypatch.setitem(COMMANDS["assimilate"].variants, OWN, NextRelease)
    return lambda stages=12, **more: assimilate(VALUES[:stages], output, model=MODEL, **more).load(), expected


def test_a_resumed_run_keeps_the_defaults_that_it_began_with(resume):
    run, expected = resume
    run(9, seed=3, resume=True, members=100)
    result = run(seed=3, resume=True)
    assert settings(result) == settings(expected) | {"hindsight": False}
    assert result["analysis_mean"].equals(expected["analysis_mean"])
    fresh = settings(run(seed=3, overwrite=True))
    assert (fresh["hindsight"], fresh["members"], fresh["inflation"]) == (True, 30, 1.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seed": 3, "hindsight": True}, "hindsight.? was False and is now True"),
        ({"seed": 3, "members": 30}, "members.? was 100 and is now 30"),
        ({"seed": 3, "scheme": "paper"}, "scheme.? was calibrated and is now paper"),
        ({}, "seed.? was 3 and is now 0"),
    ],
)
def test_a_real_change_is_still_refused(resume, keywords, message):
    with pytest.raises(InputError, match=message):
        resume[0](resume=True, **keywords)


def test_the_command_leaves_the_loggers_level_as_it_was(tmp_path, caplog):
    with caplog.at_level("ERROR", "lenkf_dist"):
        assert main(["report", str(tmp_path / "absent.nc"), "-o", str(tmp_path / "a.html")]) == 2
        assert caplog.handler.level == logging.getLogger("lenkf_dist").level
