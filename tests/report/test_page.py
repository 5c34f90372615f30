"""The page stands alone, tells the truth about the run, and keeps users' names as text."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

from lenkf_dist import report
from lenkf_dist.cli.main import main
from lenkf_dist.results.report import page

MARKUP = '"><script>document.title=1</script><img src=x> $\\frac{$ 温度'


@pytest.fixture(autouse=True)
def _coarse_images(monkeypatch):
    monkeypatch.setattr(page, "_DPI", 30)


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def parse(path):
    return Parsed(path.read_text(encoding="utf-8"))


def test_command_writes_one_self_contained_page(field, tmp_path, capsys):
    field["analysis_mean"].attrs["units"] = field["forecast_rmse"].attrs["long_name"] = MARKUP
    field.assign_attrs({"note": MARKUP}).to_netcdf(tmp_path / "r.nc")
    command = ["report", str(tmp_path / "r.nc"), "-o", str(tmp_path / "r.html")]
    assert main(command) == 0
    parsed = parse(tmp_path / "r.html")
    assert {"Maps", "Series", "Calibration", "Scores", "persistence", "0.9", "members", MARKUP} <= {
        *parsed.text
    }
    assert parsed.tags.count("img") == 5 and "script" not in parsed.tags
    assert all(link.startswith(("data:", "#")) for link in parsed.links)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_inversion_page_warns_and_keeps_names_as_text(posterior, tmp_path):
    posterior.attrs["warnings"] = "the run has not converged"
    posterior = posterior.assign_coords(
        parameter=np.array([*posterior["parameter"].values[:-1], MARKUP], object)
    )
    posterior.isel(parameter=[3, 57, 59]).to_zarr(tmp_path / "r.zarr")
    path = report(tmp_path / "r.zarr", tmp_path / "r.html")
    parsed = parse(path)
    assert {"Intervals", "Inclusion probabilities", "Traces", "Convergence", MARKUP} <= {*parsed.text}
    assert "Warning: the run has not converged." in parsed.text
    assert {"899.8", "900.2"} <= {*parsed.text}
    assert parsed.tags.count("img") == 4 and "script" not in parsed.tags


def test_browser_shows_names_as_text(posterior, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome") or pytest.skip("needs Chromium")
    plain = posterior.drop_vars(["draws", "rhat", "ess", "inclusion_probability"]).isel(parameter=[0])
    path = report(plain.assign_coords(parameter=[MARKUP]), tmp_path / "r.html")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/p",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run([browser, *flags, "--dump-dom", path.as_uri()], capture_output=True, timeout=120)
    parsed = Parsed(shown.stdout.decode())
    assert {"Inversion", MARKUP} <= {*parsed.text}
    assert parsed.tags.count("img") == 1 and "script" not in parsed.tags


@pytest.mark.parametrize("written", [0, 7])
def test_unfinished_run_shows_what_it_has(field, tmp_path, written):
    series = field[["analysis_mean", "analysis_sd"]].isel(lat=4, lon=4)
    partial = series.where(xr.DataArray(np.arange(24) < written, dims="time")).assign_attrs(
        status="unfinished"
    )
    text = " ".join(parse(report(partial, tmp_path / "r.html")).text)
    assert "This run is unfinished" in text and f"({written} written)" in text
    assert ("Series" in text) == (written > 0)


def test_what_is_not_a_result_is_refused(field, tmp_path, capsys):
    field[["observed"]].to_netcdf(tmp_path / "input.nc")
    field.to_netcdf(tmp_path / "r.nc")
    field.assign_attrs(lenkf_format_version=99).to_netcdf(tmp_path / "future.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "r.nc").read_bytes()[:5000])
    for name, output, message in [
        ("absent.zarr", "r.html", "does not exist"),
        ("input.nc", "r.html", "input.nc is not a result"),
        ("cut.nc", "r.html", "truncated"),
        ("future.nc", "r.html", "upgrade"),
        ("r.nc", "r.nc", "would overwrite the input"),
    ]:
        assert main(["report", str(tmp_path / name), "-o", str(tmp_path / output), "--overwrite"]) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "r.html").exists()
