"""A comparison as one self-contained HTML page: no scripts, and nothing to fetch."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from dqmc.reporting.tables import Table, legend

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; }
h2 { font-size: 1.05rem; margin: 2rem 0 0.5rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.6rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd; }
th { border-bottom: 2px solid #888; }
th:first-child, td:first-child, .text th, .text td { text-align: left; }
img { display: block; max-width: 100%; max-height: 64rem; margin: 1.5rem 0; }
.problem { background: #fdf0ea; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; overflow-wrap: anywhere; }
"""


def _table(table: Table, kind: str = "numbers") -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(row("td", cells) for cells in table.body)
    content = f'<table class="{kind}"><thead>{row("th", table.header)}</thead><tbody>{body}</tbody></table>'
    return f'<h2>{escape(table.title)}</h2>\n<div class="scroll">{content}</div>'


def _image(path: Path) -> str:
    encoded = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{escape(path.stem)} figure" src="data:image/png;base64,{encoded}">'


def html_page(tables: Sequence[Table], figures: Sequence[Path], problems: Sequence[str], runs: Table) -> str:
    parts = [f'<p class="problem">{escape(problem)}</p>' for problem in problems]
    pooling = "One model's runs that differ only in their seed are pooled, apart from scores and tails."
    meanings = "<br>".join(map(escape, [*legend(list(tables)), pooling]))
    parts += [*map(_table, tables), f"<p>{meanings}</p>", *map(_image, figures), _table(runs, "text")]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>dqmc comparison</title><style>{STYLE}</style>"
    body = "\n".join(parts)
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body><h1>dqmc comparison</h1>\n{body}\n</body></html>\n'
    )
