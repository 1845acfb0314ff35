"""A report as one self-contained HTML page with no scripts, as LaTeX, and its figures as files."""

import base64
import re
import unicodedata
from collections.abc import Collection, Sequence
from html import escape
from itertools import zip_longest
from pathlib import Path
from textwrap import wrap
from typing import Any

from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from dqmc.errors import check_choice
from dqmc.files import atomic_write, write_text
from dqmc.formatting import format_number
from dqmc.reporting.results import write_csv
from dqmc.reporting.tables import Block, Paragraph, Picture, Table, printable

# PNG files are always written, since the page shows them.
FORMATS = ("png", "pdf", "tex")
# A logarithmic axis whose ends are within these factors has evenly spaced ticks, or ticks at 1, 2 and 5.
NARROW, MODERATE = 5, 300


def check_formats(formats: Collection[str]) -> None:
    for name in formats:
        check_choice("format", name, FORMATS)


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


def save_figure(figure: Figure, folder: Path, name: str, formats: Collection[str]) -> Path:
    """Return the PNG file's path."""
    _keep_names_as_text(figure)
    for panel in figure.axes:
        _label_logarithmic_ticks(panel.xaxis)
        _label_logarithmic_ticks(panel.yaxis)
    with atomic_write(path := folder / f"{name}.png") as file:
        figure.savefig(file, format="png", dpi=130)
    if "pdf" in formats:
        # Publishers refuse Type 3 fonts, which are the default. Without a date, a rerun gives the same bytes.
        with rc_context({"pdf.fonttype": 42}), atomic_write(path.with_suffix(".pdf")) as file:
            figure.savefig(file, format="pdf", dpi=300, metadata={"CreationDate": None})
    return path


def _keep_names_as_text(figure: Figure) -> None:
    """A dollar sign in a user's name starts no formula."""
    legends = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
    texts = [text for legend in legends for text in legend.get_texts()]
    texts += [text for panel in figure.axes for text in (panel.title, panel.xaxis.label, panel.yaxis.label)]
    for text in texts:
        text.set_parse_math(False)


def _label_logarithmic_ticks(axis: Any) -> None:
    """Powers of ten alone leave a short axis with one label, or with none."""
    if not isinstance(axis.get_major_formatter(), ticker.LogFormatter):  # it is linear, or has ticks of its own
        return
    low, high = sorted(axis.get_view_interval())
    if high < MODERATE * low:
        axis.set_major_locator(ticker.MaxNLocator(5) if high < NARROW * low else ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(lambda value, _: format_number(value, "g"))
        axis.set_minor_locator(ticker.NullLocator())


# The HTML page, which has nothing to fetch.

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


# Tables as LaTeX fragments, and a document that inputs them. Whatever a user named stays text, in plain ASCII.

# A cell is wrapped at this many characters, and a tabular ends after this many lines, which fit on a page.
CELL_WIDTH, MAX_LINES = 56, 48
LONG_WORD = 24

# Only the typewriter font has these at their ASCII places in every encoding, so that they can be searched and copied.
SYMBOLS = {character: rf"\texttt{{\char{ord(character)}}}" for character in '\\_${}~^<>|"'}
SYMBOLS |= {character: rf"\{character}" for character in "%#&"} | {"`": r"\`{}"}
FORMULAS = {"±": r"\pm", "√": r"\surd", "≈": r"\approx", "≤": r"\le", "≥": r"\ge", "°": r"^\circ", "²": "^2", "³": "^3"}
FORMULAS |= {"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": r"\times", "\N{MICRO SIGN}": r"\mu", "∞": r"\infty"}
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
GREEK += " omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
FORMULAS |= {
    letter: rf"\{name}" for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", GREEK.split(), strict=True)
}
SYMBOLS |= {character: f"${formula}$" for character, formula in FORMULAS.items()}
SYMBOLS |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"}
# By their combining characters.
ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)

PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper, margin=18mm]{geometry}
\usepackage{booktabs, graphicx}
\setlength\parindent{0pt}
\setlength\parskip{6pt}
\raggedright
% A figure or a table that is wider than the page shrinks to fit.
\makeatletter
\newcommand\picturewidth{\ifdim\Gin@nat@width>\linewidth \linewidth\else \Gin@nat@width\fi}
\makeatother
\newsavebox\tablebox
\let\plaintabular\tabular
\let\endplaintabular\endtabular
\renewenvironment{tabular}[1]
  {\setbox\tablebox\hbox\bgroup\small\plaintabular{#1}}
  {\endplaintabular\egroup
   \ifdim\wd\tablebox>\linewidth \resizebox{\linewidth}{!}{\usebox\tablebox}\else \usebox\tablebox\fi}
"""


def _typeset(character: str) -> str | None:
    """None if pdflatex has no glyph for it."""
    if character in SYMBOLS or character.isascii():
        return SYMBOLS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in ACCENTS:
        return rf"\{ACCENTS[marks[0]]}{{{letter}}}"
    return None


def _with_codes(text: str) -> str:
    """On one line, and with a code such as [U+6E29] for each character that cannot be typeset."""
    characters = unicodedata.normalize("NFC", printable(text))
    return "".join(character if _typeset(character) else f"[U+{ord(character):04X}]" for character in characters)


def latex_text(text: str) -> str:
    text = re.sub(r"(?<![\w.-])-(?=\d)", "\N{MINUS SIGN}", _with_codes(text))
    escaped = "".join(_typeset(character) or "" for character in text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # two of these would merge into a dash or a quotation mark


def _lines(cells: list[str]) -> list[str]:
    """One row of a tabular, which takes several lines if a cell is long."""
    wrapped = [wrap(_with_codes(cell), CELL_WIDTH, break_on_hyphens=False) or [""] for cell in cells]
    lines = [" & ".join(map(latex_text, parts)) + r" \\" for parts in zip_longest(*wrapped, fillvalue="")]
    # The command that ends the line before would take a bracket or a star for its own.
    return ["{}" + line if line.startswith(("[", "*")) else line for line in lines]


def fragment(table: Table) -> str:
    """A tabular that needs only booktabs. A long table is several, so that a page can end between them."""
    columns = ("l" * table.text_columns).ljust(len(table.header), "r")
    head = [rf"\begin{{tabular}}{{{columns or 'l'}}}", r"\toprule", *_lines(table.header), r"\midrule"]
    body = [line for row in table.body for line in _lines(row)]
    tabulars = [
        "\n".join([*head, *body[start : start + MAX_LINES], r"\bottomrule", r"\end{tabular}"])
        for start in range(0, len(body) or 1, MAX_LINES)
    ]
    return f"% {latex_text(table.title)}\n" + "\n\n".join(tabulars) + "\n"


def _prose(text: str) -> str:
    """A line may end inside a long word, such as a path."""
    return r"\allowbreak{}".join(map(latex_text, filter(None, re.split(rf"(\S{{{LONG_WORD}}})", _with_codes(text)))))


def _latex_block(block: Block, figure_suffix: str) -> str:
    match block:
        case Paragraph(lines, is_problem):
            text = "\n\n".join(map(_prose, lines))
            return rf"{{\bfseries {text}}}" if is_problem else text
        case Picture(path, caption):
            size = r"width=\picturewidth, height=0.75\textheight, keepaspectratio"
            picture = rf"\includegraphics[{size}]{{{path.stem}{figure_suffix}}}"
            return rf"\begin{{minipage}}{{\linewidth}}{picture}\par {_prose(caption)}\end{{minipage}}\bigskip"
        case _:
            return f"\\subsubsection*{{{_prose(block.title)}}}\n\\input{{{block.name}.tex}}"


def latex_document(title: str, blocks: Sequence[Block], figure_suffix: str) -> str:
    """For pdflatex, in the folder of the fragments and the figures."""
    parts = [rf"\section*{{{_prose(title)}}}", *(_latex_block(block, figure_suffix) for block in blocks)]
    return "\n\n".join([PREAMBLE + r"\begin{document}", *parts, r"\end{document}"]) + "\n"
