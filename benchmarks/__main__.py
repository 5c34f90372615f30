"""Run the benchmarks. Each part writes its figures into the manual, and its targets into build/.

`python -m benchmarks PART...` reruns some parts, and keeps the other parts' rows from the last run.
"""

import argparse
import compileall
import json
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Row

BUILD = Path("build")
# bench.json has one row for each comparison with a peer or a baseline; scale.json has the rest.
COMPARISONS = [
    "regression",
    "black_box",
    "lstm",
    "lorenz96",
    "field",
    "workers",
    "own_model_workers",
    "field_workers",
]
PARTS = [*COMPARISONS, "basics", "scale"]


def measure(part: str) -> dict[str, list[Row]]:
    if part != "workers":
        return {part: import_module(f"benchmarks.{part}").measure()}
    from benchmarks import field_stages, lstm

    network, (grid, sizes) = lstm.two_worker_speedup(), field_stages.large_grid()
    details = {
        f"{name}_{key}": value
        for name, found in (("lstm", network), ("grid", grid))
        for key, value in found.items()
    }
    name = "the LSTM and a large grid on two workers, against one (the lesser)"
    return {part: [Row(name, min(network["ratio"], grid["ratio"]), 1.6, details=details)], "grid": sizes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default all)")
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    # As pip would. Under PYTHONDONTWRITEBYTECODE every process would otherwise compile the package again.
    compileall.compile_dir(Path(__file__).parents[1] / "lenkf_dist", quiet=2)
    (BUILD / "bench").mkdir(parents=True, exist_ok=True)
    for part in parts or PARTS:
        for name, rows in measure(part).items():
            for row in rows:
                print(row, flush=True)
            _write(BUILD / "bench" / f"{name}.json", [asdict(row) | {"met": row.met} for row in rows])
        _write(BUILD / "bench.json", _stored(COMPARISONS))
        _write(BUILD / "scale.json", _stored(["basics", "grid", "scale"]))


def _stored(parts: list[str]) -> list[dict]:
    files = [BUILD / "bench" / f"{part}.json" for part in parts]
    rows = [row for file in files if file.exists() for row in json.loads(file.read_text())]
    return [{key: row[key] for key in ("name", "ratio", "target", "met")} for row in rows]


def _write(path: Path, rows: list[dict]) -> None:
    path.write_text(json.dumps(rows, indent=1, default=float) + "\n")


if __name__ == "__main__":
    main()
