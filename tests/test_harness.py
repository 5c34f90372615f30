"""How a measured figure reaches the manual."""

import pytest

from benchmarks import harness

PAGE = (
    "Before.\n<!-- measured: a -->\nstale\n<!-- end -->\nBetween.\n<!-- measured: b -->\nkept\n<!-- end -->\n"
)


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "DOCS", tmp_path / "docs")
    harness.DOCS.mkdir()
    (harness.DOCS / "benchmarks.md").write_text(PAGE)
    return harness.DOCS / "benchmarks.md"


def test_publishing_replaces_only_its_own_block(page):
    for value in "a long first value", "x|y":
        harness.publish("a", harness.table(["name"], [[value]]), command="make bench")
    block, rest = page.read_text().split("<!-- end -->", 1)
    assert block.startswith(
        "Before.\n<!-- measured: a -->\n\n| name |\n|---|\n| x\\|y |\n\nFrom `make bench`"
    )
    assert rest == PAGE.split("<!-- end -->", 1)[1]


def test_a_headline_replaces_only_its_own_cell(page):
    row = "| task | <!-- measured: {} -->{}<!-- end --> |\n".format
    readme = page.parent.with_name("README.md")
    readme.write_text(row("ab", "kept") + row("a", "a stale figure") + row("b", "kept"))
    harness.headline("a", "new")
    assert readme.read_text() == row("ab", "kept") + row("a", "new") + row("b", "kept")


@pytest.mark.parametrize("text", [PAGE.replace(": a", ": c"), PAGE.replace("<!-- end -->", "", 1)])
def test_a_page_without_both_markers_is_left_alone(page, text):
    page.write_text(text)
    with pytest.raises(LookupError, match="measured: a"):
        harness.publish("a", "new", command="make bench")
    assert page.read_text() == text


def test_figures_keep_two_digits_and_say_who_wins():
    times = [harness.duration(value) for value in (1234.5, 9.97, 0.2, 0.0271, 3e-5, 4.7e-10)]
    assert times == ["1,234 s", "10 s", "0.20 s", "27 ms", "30 µs", "0.47 ns"]
    assert [harness.speed(1, 4), harness.speed(3, 2)] == ["4.0× as fast", "1.5× the time"]
