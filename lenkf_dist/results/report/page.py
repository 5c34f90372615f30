"""The HTML of a report. Every string passes through `escape` here, so that no caller can forget to."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

_DPI = 160
# Should any markup ever slip through, the browser still runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
       max-width: 1000px; padding: 24px 16px 64px; overflow-wrap: anywhere }
h1 { font-size: 26px; line-height: 1.2; margin: 0 0 8px }
h2 { font-size: 19px; margin: 36px 0 6px; padding-top: 14px; border-top: 1px solid #dcdfe3 }
p { margin: 6px 0 12px; color: #4b5058 }
nav { display: flex; flex-wrap: wrap; gap: 2px 18px; margin-bottom: 16px }
a { color: #0072b2 }
img { display: block; max-width: 100%; height: auto; margin: 12px 0 }
.scroll { overflow-x: auto; margin: 12px 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 20px 3px 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eef0f2 }
th { font-weight: 600; overflow-wrap: break-word; max-width: 26em }
td { min-width: 5em }
.number { min-width: 0; text-align: right; overflow-wrap: normal }
.alert { background: #fff4e0; border-left: 4px solid #d55e00; padding: 8px 12px; color: #222 }
@media print { nav { display: none } img, tr { break-inside: avoid } h2 { break-after: avoid } }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._headings: list[str] = []
        self._body: list[str] = []

    def heading(self, text: str) -> None:
        self._body.append(f'<h2 id="part-{len(self._headings)}">{escape(text)}</h2>')
        self._headings.append(text)

    def text(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def alert(self, text: str) -> None:
        self._body.append(f'<p class="alert" role="alert">{escape(text)}</p>')

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        with warnings.catch_warnings():
            # The tables beside a figure carry any name that its font cannot draw.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        width = round(figure.get_figwidth() * 100)
        self._body.append(f'<img alt="{escape(description)}" width="{width}" src="{source}">')

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        """Each row starts with its name. Under a header, the other columns hold numbers."""
        align = ' class="number"' if header else ""
        names = [f'<th scope="col"{align * (i > 0)}>{escape(name)}</th>' for i, name in enumerate(header)]
        lines = [f"<tr>{''.join(names)}</tr>"] if header else []
        for name, *values in rows:
            cells = "".join(f"<td{align}>{escape(show(value))}</td>" for value in values)
            lines.append(f'<tr><th scope="row">{escape(show(name))}</th>{cells}</tr>')
        self._body.append('<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>")

    def html(self) -> str:
        links = "".join(f'<a href="#part-{i}">{escape(text)}</a>' for i, text in enumerate(self._headings))
        head = [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<title>{escape(self._title)}</title>\n<link rel="icon" href="data:,">',
            f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(self._title)}</h1>\n<nav>{links}</nav>",
        ]
        return "\n".join([*head, *self._body, "</body>\n</html>\n"])


def show(value: object, limit: int = 600) -> str:
    if isinstance(value, float | np.floating):
        return (
            "–" if np.isnan(value) else f"{value:,.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.4g}"
        )
    text = str(value)
    return text if len(text) <= limit else text[:limit] + "…"
