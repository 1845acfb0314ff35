"""The formats of a report, and a figure's files in them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from dqmc.errors import check_choice
from dqmc.files import atomic_write
from dqmc.formatting import format_number

# PNG files are always written, since the page shows them.
FORMATS = ("png", "pdf", "tex")
# A logarithmic axis whose ends are within these factors has evenly spaced ticks, or ticks at 1, 2 and 5.
NARROW, MODERATE = 5, 300


def check_formats(formats: Collection[str]) -> None:
    for name in formats:
        check_choice("format", name, FORMATS)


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
