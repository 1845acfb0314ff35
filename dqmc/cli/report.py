"""The `dqmc-report` command."""

import argparse
from pathlib import Path

from dqmc import __version__
from dqmc.cli.messages import explain, fail, tolerate_any_locale
from dqmc.errors import DqmcError

EXAMPLES = """examples:
  dqmc-report outputs/sweeps
  dqmc-report outputs/gmm outputs/gmm_tuned --output comparison
  dqmc-report outputs/sweeps --format png,pdf,tex
  dqmc-report outputs/paper/laptop/runs --paper --format png,pdf,tex"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="dqmc-report",
        description="Compare finished evaluations: a table, a CSV, figures and one HTML page.\n"
        "Each run is paired with the IID run that is otherwise the same, and seeds are pooled.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="FOLDER", help="searched for results.json at any depth"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("report"), help="where to write (default: report)")
    parser.add_argument(
        "--format",
        default="png",
        metavar="png,pdf,tex",
        help="pdf adds each figure as a vector file; tex adds each table as LaTeX and CSV, and a document of them all",
    )
    parser.add_argument(
        "--paper", action="store_true", help="write the paper's figures and tables, and our numbers beside its own"
    )
    parser.add_argument("--overwrite", action="store_true", help="also replace files that are edited, or not dqmc's")
    parser.add_argument("--version", action="version", version=f"dqmc {__version__}")
    arguments = parser.parse_args()
    tolerate_any_locale()

    from dqmc.reporting.page import check_formats
    from dqmc.reporting.paper import write_paper
    from dqmc.reporting.report import write_report
    from dqmc.reporting.results import NAME, find_failures, find_runs

    try:
        formats = [name.strip() for name in arguments.format.split(",")]
        check_formats(formats)
        runs = find_runs(arguments.folders)
        if not runs:
            raise DqmcError(
                f"There is no {NAME} under {', '.join(map(str, arguments.folders))}. Run an evaluation first."
            )
        write = write_paper if arguments.paper else write_report
        write(runs, find_failures(arguments.folders), arguments.output, formats, overwrite=arguments.overwrite)
    except (DqmcError, OSError) as error:
        fail(explain(error) or str(error))
