"""A report as one self-contained HTML page, with no scripts and nothing to fetch; and if asked, as LaTeX."""

import base64
from collections.abc import Collection, Sequence
from html import escape
from pathlib import Path

from dqmc.files import write_text
from dqmc.reporting.blocks import Block, Paragraph, Picture
from dqmc.reporting.latex import fragment, latex_document
from dqmc.reporting.spreadsheet import write_csv
from dqmc.reporting.tables import Table

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; }
h2 { font-size: 1.05rem; margin: 2rem 0 0.5rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.6rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd; }
th { border-bottom: 2px solid #888; }
.text { text-align: left; }
.prose td { white-space: normal; vertical-align: top; }
figure { margin: 2rem 0; }
figcaption { max-width: 60rem; margin-top: 0.5rem; }
img { display: block; max-width: 100%; max-height: 64rem; }
.problem { background: #fdf0ea; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; overflow-wrap: anywhere; }
"""


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        words = [f'<{tag} class="text">{escape(cell)}</{tag}>' for cell in cells[: table.text_columns]]
        numbers = [f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[table.text_columns :]]
        return f"<tr>{''.join(words + numbers)}</tr>"

    kind = "prose" if table.text_columns == len(table.header) else "numbers"
    body = "\n".join(row("td", cells) for cells in table.body)
    content = f'<table class="{kind}"><thead>{row("th", table.header)}</thead><tbody>{body}</tbody></table>'
    return f'<h2>{escape(table.title)}</h2>\n<div class="scroll">{content}</div>'


def _block(block: Block) -> str:
    match block:
        case Paragraph(lines, is_problem):
            return ('<p class="problem">' if is_problem else "<p>") + "<br>".join(map(escape, lines)) + "</p>"
        case Picture(path, caption):
            encoded = base64.b64encode(path.read_bytes()).decode()
            image = f'<img alt="{escape(path.stem)} figure" src="data:image/png;base64,{encoded}">'
            return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
        case _:
            return _table(block)


def html_page(title: str, blocks: Sequence[Block]) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{escape(title)}</title><style>{STYLE}</style>"
    body = "\n".join([f"<h1>{escape(title)}</h1>", *map(_block, blocks)])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}\n</body></html>\n'


def page_patterns(name: str, figures: Sequence[str], formats: Collection[str], tables: Sequence[str]) -> list[str]:
    """Of the files of a page whose `figures` and `tables` have names of these patterns."""
    suffixes = ("png", "pdf") if "pdf" in formats else ("png",)
    files = [f"{name}.html", *(f"{figure}.{suffix}" for figure in figures for suffix in suffixes)]
    typeset = [f"{name}.tex", *(f"{table}.{suffix}" for table in tables for suffix in ("tex", "csv"))]
    return files + typeset if "tex" in formats else files


def write_page(path: Path, title: str, blocks: Sequence[Block], formats: Collection[str]) -> None:
    """The page at `path`. With "tex", each table's fragment and CSV lie beside it, and a document of its name."""
    write_text(path, html_page(title, blocks))
    if "tex" in formats:
        for table in (block for block in blocks if isinstance(block, Table)):
            write_text(path.with_name(f"{table.name}.tex"), fragment(table))
            write_csv(path.with_name(f"{table.name}.csv"), table.records)
        write_text(path.with_suffix(".tex"), latex_document(title, blocks, ".pdf" if "pdf" in formats else ".png"))
