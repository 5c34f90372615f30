"""Each figure shows the result's own numbers, in the right place."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection

from lenkf_dist import InputError, plots


def drawn(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_maps_cross_the_date_line_whatever_the_order_of_axes(field):
    observed, analysis, spread = plots.plot_maps(field.transpose("lon", "time", ...), time="1990-07").axes
    expected = field.isel(time=6).assign_coords(lon=field.lon % 360).sortby(["lat", "lon"])
    np.testing.assert_array_equal(drawn(observed).T, expected["observed"])
    np.testing.assert_array_equal(drawn(analysis).T, expected["analysis_mean"])
    np.testing.assert_array_equal(drawn(spread).T, expected["analysis_sd"])
    assert analysis.get_xlim() == (127.5, 227.5)
    assert analysis.collections[0].get_clim() == observed.collections[0].get_clim()
    assert analysis.get_title("left") == "Analysis, 1990-07-01"


def test_stations_and_curvilinear_grids_are_placed_by_their_coordinates(field):
    stations = field.stack(station=["lat", "lon"]).reset_index("station")
    points = plots.plot_maps(stations).axes[1].collections[0]
    assert isinstance(points, PathCollection)
    sea = np.isfinite(stations["analysis_mean"][-1].values)
    np.testing.assert_array_equal(points.get_offsets()[sea], np.c_[stations.lon % 360, stations.lat][sea])
    curved = field.rename(lat="j", lon="i")
    curved = curved.assign_coords(lat=curved.j + curved.i % 360 / 50, lon=curved.i + curved.j / 10)
    ax = plots.plot_maps(curved).axes[1]
    assert np.nansum(drawn(ax)) == pytest.approx(float(field["analysis_mean"][-1].sum()))
    assert 120 < ax.get_xlim()[0] < ax.get_xlim()[1] < 235


def test_bare_state_is_drawn_against_time(field):
    bare = field.isel(lat=4, drop=True).drop_vars(["lon", "time"]).rename(lon="state")
    np.testing.assert_array_equal(drawn(plots.plot_maps(bare).axes[1]), bare["analysis_mean"].T)
    assert plots.plot_series(bare).axes[-1].get_title("left") == "state 19"


def test_series_at_the_nearest_cell(field):
    (ax,) = plots.plot_series(field, cells=[{"lat": 1, "lon": 201}]).axes
    cell = field.sel(lat=2, lon=-160)
    assert ax.get_title("left") == "2°N 160°W"
    np.testing.assert_array_equal(line(ax, "analysis").get_ydata(), cell["analysis_mean"])
    np.testing.assert_array_equal(line(ax, "held out").get_ydata(), cell["held_out"])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(cell["analysis_mean"].max()) + 1.96 * 0.4, abs=1e-3)


def test_model_calendars_keep_their_own_dates(field):
    time = xr.date_range("0001-02-30", periods=24, calendar="360_day", use_cftime=True)
    figure = plots.plot_series(field.assign_coords(time=time))
    assert figure.axes[-1].get_xticklabels()[0].get_text() == "0001-02-30"


def test_calibration_tells_right_intervals_from_narrow_ones(field):
    # 95% intervals of half the right width cover 67.3%.
    narrow = field.assign({name: field[name] / 2 for name in ("analysis_sd", "forecast_sd", "obs_error_sd")})
    for result, coverage in ((field, 0.95), (narrow, 0.673)):
        error = np.sqrt(coverage * (1 - coverage) / int(field["held_out"].count()))
        curves = plots.plot_calibration(result).axes[0].lines[:2]
        assert [curve.get_ydata()[95] for curve in curves] == pytest.approx([coverage] * 2, abs=4 * error)


@pytest.mark.parametrize(("time", "label"), [(None, "1991-01-01"), (np.arange(24) * 6.0, "72")])
def test_calibration_keeps_to_the_scored_period(field, time, label):
    field["held_out"][:12] += 100
    field = field if time is None else field.assign_coords(time=time)
    curve = plots.plot_calibration(field.assign_attrs(scored_from=label)).axes[0].lines[0]
    assert curve.get_ydata()[95] > 0.95 - 4 * np.sqrt(0.05 * 0.95 / int(field["held_out"][12:].count()))


def test_counts_are_not_compared_with_the_latent_field(field):
    counts = field.assign_attrs(settings='{"family": "poisson"}')
    assert [line.get_label() for line in plots.plot_series(counts).axes[0].lines] == ["analysis", "forecast"]
    for result in (counts, field.drop_vars("obs_error_sd")):
        with pytest.raises(InputError, match="no Gaussian observations with their error"):
            plots.plot_calibration(result)


def test_classes_are_mapped_one_at_a_time(field):
    classes = field.assign(latent_mean=field["analysis_mean"]).expand_dims(category=["dry", "wet"], axis=-1)
    classes.attrs["settings"] = '{"family": "multinomial"}'
    ax = plots.plot_maps(classes.sel(category="wet")).axes[1]
    assert ax.get_title("left") == "Analysis of wet, 1991-12-01"
    ax = plots.plot_series(classes).axes[0]
    assert ax.get_ylabel() == "probability of dry" and line(ax, "observed")


def test_scores_stand_beside_the_baselines(field):
    ax, _, assimilated, _ = plots.plot_scores(field).axes
    assert [bar.get_width() for bar in assimilated.patches] == [1.2, 0.8]
    assert [bar.get_width() for bar in ax.patches] == [0.5, 1.1, 0.9]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(field["method"].values)


def test_a_huge_result_is_only_sampled():
    stages_read = set()

    def stage(block_id=None):
        stages_read.add(block_id[0])
        return np.broadcast_to(np.float32(1), (1, 2000, 4000))

    values = dask.array.map_blocks(stage, chunks=((1,) * 1000, 2000, 4000), meta=np.empty((0, 0, 0), "f4"))
    huge = xr.Dataset(dict.fromkeys(["analysis_mean", "analysis_sd"], (("time", "y", "x"), values)))
    assert drawn(plots.plot_maps(huge).axes[0]).size <= 800**2
    plots.plot_series(huge)
    assert len(stages_read) < 50


def test_many_parameters_show_those_that_matter(posterior):
    (ax,) = plots.plot_intervals(posterior).axes
    assert [label.get_text() for label in ax.get_yticklabels()][-3:] == ["x58", "x59", "intercept"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[-2][:, 0], [-2.2, -1.8])
    assert ax.get_xscale() == "symlog"
    (ax,) = plots.plot_inclusion(posterior).axes
    assert [label.get_text() for label in ax.get_xticklabels()][:2] == ["x58", "x59"]
    (ax,) = plots.plot_traces(posterior, parameters=["x59"]).axes
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), posterior["draws"][1, :, 58])
    posterior["rhat"][7] = 1.4
    assert plots.plot_convergence(posterior).axes[0].lines[1].get_xydata().tolist() == [[7, 1.4]]


def test_requests_that_a_result_cannot_meet(field, posterior):
    for call, message in [
        (lambda: plots.plot_maps(posterior), "is an inversion"),
        (lambda: plots.plot_maps(field, time="2050"), "1990-01-01 to 1991-12-01"),
        (lambda: plots.plot_series(field, cells=[{"lat": 0}]), "label for each"),
        (lambda: plots.plot_intervals(posterior, parameters=["z"]), "not all parameters"),
        (lambda: plots.plot_inclusion(posterior.drop_vars("inclusion_probability")), "spike-slab"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
