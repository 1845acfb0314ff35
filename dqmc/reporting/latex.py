"""Tables as LaTeX fragments, and a document that inputs them. Whatever a user named stays text, in plain ASCII."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from textwrap import wrap

from dqmc.reporting.blocks import Block, Paragraph, Picture
from dqmc.reporting.tables import Table, printable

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


def escape(text: str) -> str:
    text = re.sub(r"(?<![\w.-])-(?=\d)", "\N{MINUS SIGN}", _with_codes(text))
    escaped = "".join(_typeset(character) or "" for character in text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # two of these would merge into a dash or a quotation mark


def _lines(cells: list[str]) -> list[str]:
    """One row of a tabular, which takes several lines if a cell is long."""
    wrapped = [wrap(_with_codes(cell), CELL_WIDTH, break_on_hyphens=False) or [""] for cell in cells]
    lines = [" & ".join(map(escape, parts)) + r" \\" for parts in zip_longest(*wrapped, fillvalue="")]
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
    return f"% {escape(table.title)}\n" + "\n\n".join(tabulars) + "\n"


def _prose(text: str) -> str:
    """A line may end inside a long word, such as a path."""
    return r"\allowbreak{}".join(map(escape, filter(None, re.split(rf"(\S{{{LONG_WORD}}})", _with_codes(text)))))


def _block(block: Block, figure_suffix: str) -> str:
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
    parts = [rf"\section*{{{_prose(title)}}}", *(_block(block, figure_suffix) for block in blocks)]
    return "\n\n".join([PREAMBLE + r"\begin{document}", *parts, r"\end{document}"]) + "\n"
