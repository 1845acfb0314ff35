import pytest
from lightning.pytorch.loggers import CSVLogger, Logger

from dqmc.cli.building import make_loggers
from dqmc.reporting.loggers import Loggers, Outcome
from dqmc.reporting.trackers import CsvTracker, Tracker


@pytest.mark.parametrize("name", ["trackers.CsvTracker", "wandb_tracker.WandbTracker"])
def test_the_loggers_of_saved_configs_are_lightnings(name, tmp_path):
    (logger,) = make_loggers({"logger": {"_target_": f"dqmc.reporting.{name}"}}, tmp_path).own
    assert isinstance(logger, Logger)


def test_a_failing_logger_is_told_once_and_keeps_nothing_from_the_others(tmp_path, caplog):
    ours, theirs, table = Tracker(), CSVLogger(tmp_path), CsvTracker()
    ours.log_point = theirs.log_metrics = lambda *_: 1 / 0
    loggers = Loggers([ours, table], [theirs])
    with loggers.opened(tmp_path, "job", None, "train", {}):
        table.prefix = "refit-1/"
        for logger in loggers.own:  # as Lightning does for a callback
            logger.log_metrics({"rate": 0.5, "epoch": 0}, 9)
            logger.finalize("success")
        loggers.log_point({"lead": 0.25, "rsd": 2.0}, "lead", 0)
        loggers.log_outcome(Outcome({"headline": 1.0}))
    assert [text.split()[1] for text in caplog.messages] == ["Tracker", "CSVLogger"]
    lines = (tmp_path / "metrics.csv").read_text().split()
    assert lines == ["axis,position,metric,value", "refit-1/step,9,refit-1/rate,0.5", "lead,0.25,rsd,2.0"]
