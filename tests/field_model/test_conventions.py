"""Results pass a CF checker, and `ncdump` reads them."""

import shutil
import subprocess

import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from simulated_fields import anomalies, observe

import lenkf_dist


@pytest.fixture(scope="module", params=["standard", "360_day"])
def result(request, tmp_path_factory):
    field = observe(anomalies(stages=8, lat=[0.0, 3, 6], lon=[0.0, 3, 6, 9]))
    field["time"] = xr.date_range("2000", periods=8, freq="MS", calendar=request.param)
    path = tmp_path_factory.mktemp("cf") / "result.nc"
    lenkf_dist.assimilate(field, path, holdout=0.2, model_error_sd=1).close()
    return path


def test_the_cf_checker_finds_no_fault(result):
    CheckSuite.load_all_available_checkers()
    report = result.with_suffix(".txt")
    passed, crashed = ComplianceChecker.run_checker(
        str(result), ["cf:1.11"], 0, "normal", output_filename=str(report)
    )
    assert passed and not crashed, report.read_text()


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs Debian's netcdf-bin")
def test_ncdump_reads_it_whole(result):
    text = subprocess.run(["ncdump", "-t", result], check=True, capture_output=True, text=True).stdout
    assert "analysis_mean(time, lat, lon)" in text and '"2000-08-01"' in text
