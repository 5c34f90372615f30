"""The manual: its examples run, its links lead somewhere, and its reference is whole."""

import re
import shlex
from pathlib import Path

import pytest
import xarray as xr

import lenkf_dist
from docs.generate import generated
from lenkf_dist.cli.main import COMMANDS, build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    for result in (value for value in namespace.values() if isinstance(value, xr.Dataset)):
        assert result.attrs.get("status", "complete") == "complete"
        assert all(
            result[name].notnull().any() for name in ("analysis_mean", "posterior_mean") if name in result
        )


def test_shell_examples_use_real_flags():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lenkf ")]
    assert len(commands) > 5
    for words in commands:
        assert build_parser(words[0]).parse_args(words).command == words[0]


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], (
                    page.name
                )


def measured(page):
    return re.findall(r"<!-- measured: \S+ -->(.*?)<!-- end -->", page.read_text(), re.S)


def test_the_headlines_come_from_the_same_measurements_as_the_tables():
    headlines, tables = (
        set(re.findall(r"\d+(?:[.,]\d+)*", " ".join(measured(ROOT / page))))
        for page in ("README.md", "docs/benchmarks.md")
    )
    assert len(headlines) > 10 and headlines - tables == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_names_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    flags = set(re.findall(r"^  (?:-\w(?: \w+)?, )?(--[\w-]+)", capsys.readouterr().out, re.M)) - {"--help"}
    assert flags - set(re.findall(r"--[\w-]+", (ROOT / "docs" / "reference.md").read_text())) == set()


def test_the_reference_names_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [
        name for name in lenkf_dist.__all__ if f"`{name}" not in text or not hasattr(lenkf_dist, name)
    ] == []


def test_the_reference_and_the_stub_are_current():
    stale = [path.name for path, text in generated().items() if path.read_text("utf-8") != text]
    assert stale == [], "run `make reference`"
