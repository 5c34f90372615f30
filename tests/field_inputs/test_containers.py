"""Zipped Zarr, URLs, GRIB, GeoTIFF and workbooks."""

import io
import re
import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from field_inputs.field_files import LAT, LON, advised, field, save, truth, values_of

from lenkf_dist import InputError, RunError, ingest
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.observations.fields.sources import read_pieces
from lenkf_dist.options import FieldOptions


class Files(SimpleHTTPRequestHandler):
    """Serves ranges unless the query says not to, and fails on any file called broken."""

    def send_head(self):
        path, part = (
            Path(self.translate_path(self.path)),
            re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""),
        )
        self.server.asked.append(self.path)
        if path.is_file() and path.read_bytes() == b"broken":
            return self.send_error(503)
        if not (part and path.is_file()) or "whole" in self.path:
            return super().send_head()
        content = path.read_bytes()[int(part[1]) : int(part[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Range", f"bytes {part[1]}-{part[2]}/{path.stat().st_size}")
        self.end_headers()
        return io.BytesIO(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=tmp_path)) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def as_zarr(folder):
    field().to_zarr(folder / "my sst.zarr", zarr_format=2, encoding={"sst": {"chunks": (1, 3, 4)}})
    return folder / "my sst.zarr"


def test_zarr_in_a_zip_and_at_a_file_url(peek, tmp_path):
    path = as_zarr(tmp_path)
    flat = shutil.make_archive(tmp_path / "flat.zarr", "zip", path)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, path.name)
    for source in (flat, nested, path.as_uri()):
        np.testing.assert_array_equal(peek(source).values, truth())
    with pytest.raises(InputError, match="would overwrite the input"):
        ingest(path.as_uri(), path, overwrite=True)


def test_zarr_on_a_server_is_read_lazily_and_never_with_holes(peek, server, tmp_path):
    path, url = as_zarr(tmp_path), f"{server.url}/my sst.zarr"
    np.testing.assert_array_equal(peek(url, sel="time=2000-01-03").values, truth()[2:3])
    assert [name[-5:] for name in server.asked if re.search(r"sst/\d", name)] == ["2.0.0"]
    (path / "sst/1.0.0").write_bytes(b"broken")
    with pytest.raises(RunError, match="503"):
        peek(url)
    with pytest.raises(InputError, match="404"):
        peek(f"{server.url}/absent.nc")


@pytest.mark.parametrize(
    ("name", "is_copied"),
    [("a.nc", False), ("a.zarr.zip", False), ("a.nc?whole", True), ("classic.nc", True)],
)
def test_files_on_a_server_reach_the_workers(server, tmp_path, name, is_copied):
    save(field().assign(padding=("n", np.zeros(2**18))), tmp_path / "a.nc")
    save(field(), tmp_path / "classic.nc", "NETCDF3_CLASSIC")
    if "zip" in name:
        shutil.make_archive(tmp_path / "a.zarr", "zip", as_zarr(tmp_path))
    (piece,) = read_pieces(f"{server.url}/{name}", FieldOptions(), tmp_path / "work")
    assert (piece.file is not None) == is_copied
    values, _ = cloudpickle.loads(cloudpickle.dumps(piece.reader)).read(np.arange(6), None)
    np.testing.assert_array_equal(values, truth().reshape(6, -1))


def test_a_urls_token_is_not_stored(server, tmp_path):
    save(field(), tmp_path / "a.nc")
    store = open_field(f"{server.url}/a.nc?token=secret", tmp_path / "store", FieldOptions())
    np.testing.assert_array_equal(values_of(store), truth())
    assert store.settings["inputs"] == [f"{server.url}/a.nc"]


def test_a_grib_file_of_several_variables_and_leads(peek, tmp_path):
    import eccodes

    with (tmp_path / "a.grib2").open("wb") as file:
        for name, kind, step in [("t", k, s) for k in ("isobaricInhPa", "surface") for s in (0, 6)] + [
            ("u", "surface", 0)
        ]:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"dataDate": 20240101, "dataTime": 0, "step": step, "typeOfLevel": kind, "shortName": name}
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(
                message, np.full(eccodes.codes_get_size(message, "values"), 280.0 + step)
            )
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    with pytest.raises(InputError, match="`var`: t, u"):
        peek(tmp_path / "a.grib2")
    with pytest.raises(InputError, match="several typeOfLevel") as refusal:
        peek(tmp_path / "a.grib2", var="t")
    found = peek(tmp_path / "a.grib2", sel="step=6", **advised(refusal.value))
    assert found.times == ["2024-01-01 06:00:00"] and np.all(found.values == 286)
    assert not list(tmp_path.glob("*.idx"))


def write_geotiff(path, values, descriptions=None):
    import rasterio

    corner = rasterio.Affine(10, 0, LON[0] - 5, 0, 10, LAT[0] - 5)
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(
        path, "w", dtype="int16", crs="EPSG:4326", transform=corner, nodata=-1, **shape
    ) as file:
        file.write(values)
        file.scales = [0.5] * len(values)
        if descriptions:
            file.descriptions = descriptions
    return path


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_geotiffs_by_name_or_by_band(peek, tmp_path):
    stored, days = np.arange(-1, 23, dtype="i2").reshape(2, 3, 4), ["2021-03-01", "2021-03-02"]
    paths = [write_geotiff(tmp_path / f"{day}.tif", stored[i : i + 1]) for i, day in enumerate(days)]
    stack = write_geotiff(tmp_path / "stack.tif", stored, days)
    for found in (peek(paths, time_from_name="%Y-%m-%d"), peek(stack, var="ndvi")):
        assert found.times == days and found.grid.latitude[::4].tolist() == LAT.tolist()
        assert "WGS 84" in found.grid.coords[found.grid.projection].attrs["crs_wkt"]
        np.testing.assert_array_equal(found.values, np.where(stored < 0, np.nan, stored / 2))


def test_a_workbook_and_its_sheets(peek, tmp_path):
    table = pd.DataFrame(
        {"date": pd.date_range("2020", periods=3), "lat": 1.5, "lon": 2, "rain": [0.1, None, 3]}
    )
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Rain", "in mm"]}).to_excel(book, sheet_name="notes", index=False)
        table.to_excel(book, sheet_name="first", index=False, startrow=2, startcol=1)
        table.to_excel(book, sheet_name="second", index=False)
    with pytest.raises(InputError, match="'first', 'second'") as refusal:
        peek(tmp_path / "a.xlsx")
    found = peek(tmp_path / "a.xlsx", **advised(refusal.value))
    assert found.times == ["2020-01-01", "2020-01-02", "2020-01-03"]
    np.testing.assert_array_equal(found.values[:, 0], table["rain"])


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("cfgrib", b"GRIB\0\0\0\2", "grib"),
        ("rioxarray", b"II*\0", "geotiff"),
        ("python_calamine", b"\xd0\xcf\x11\xe0", "excel"),
    ],
)
def test_an_absent_extra_gives_the_install_command(peek, tmp_path, monkeypatch, module, content, extra):
    (tmp_path / "data").write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(f"pip install 'lenkf-dist[{extra}]'")):
        peek(tmp_path / "data")
