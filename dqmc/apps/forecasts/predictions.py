"""What a report shows of a prediction, whose result is a file."""

from operator import itemgetter

from dqmc.reporting.records import Record
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, number
from dqmc.studies.study import COSTS


def prediction_records(series: Series) -> list[Record]:
    summary = series.runs[0].summary
    own = {key: summary[key] for key in ("cases", "members", *COSTS, "seconds", "output")}
    return [{"method": series.label, "quantity": "members", "n": series.runs[0].config["n"], **own}]


def prediction_table(model: str, section: list[Series], records: list[Record]) -> Table:
    columns: dict[str, Column] = {"method": itemgetter("method")}
    columns |= {key.replace("_", " "): number(key, ",d") for key in ("cases", "members", "network_calls")}
    return Table.of(f"{model}: predictions", records, columns | {"file": itemgetter("output")})
