"""What a report's page is made of, whether it becomes HTML or LaTeX."""

from pathlib import Path
from typing import NamedTuple

from dqmc.reporting.tables import Table


class Paragraph(NamedTuple):
    lines: list[str]
    is_problem: bool = False


class Picture(NamedTuple):
    """A saved figure, by its PNG file."""

    path: Path
    caption: str


Block = Paragraph | Picture | Table
