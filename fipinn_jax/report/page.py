"""Figures on disk, and self-contained HTML pages. All text is escaped here."""

import base64
import html
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from fipinn_jax.files import replace_atomically, write_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; display: block; margin: 1rem 0; }
table { border-collapse: collapse; display: block; overflow-x: auto; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; }
pre { background: #f4f4f4; padding: .8rem; overflow-x: auto; }
.good, .bad { padding: .6rem .9rem; font-weight: 600; border-left: 6px solid; }
.good { background: #e7f5ea; border-color: #1a7f37; }
.bad { background: #fdecea; border-color: #c62828; }
"""


def panels(rows: int, columns: int) -> tuple[Figure, list[list]]:
    """A figure that belongs to no window and no global state."""
    figure = Figure(figsize=(max(4.6 * columns, 6), 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> Path:
    with replace_atomically(path) as file:
        figure.savefig(file, format="png", dpi=100)
    return path


def tag(name: str, text: object, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{html.escape(str(text))}</{name}>"


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', line) for line in lines)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[tag("th", cell) for cell in header], *([tag("td", c) for c in row] for row in rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def image(path: Path) -> str:
    data = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{html.escape(path.stem)}" src="data:image/png;base64,{data}">'


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"{tag('title', title)}<style>{_STYLE}</style>"
    body = "\n".join([tag("h1", title), *parts])
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )
