"""Results files, comparisons, the look of tables and figures, and loggers.

`results` reads runs, `series` pools and pairs them, and `records` has their numbers. `studies` says what a report
shows of a study, with `tables`, `curves` and `images`; `models` adds what compares trainings. `report` writes the
comparison as a `page`, and `paper` sets our numbers beside the `published` ones. `loggers` sends a job's metrics to
Lightning's loggers, of which `trackers` and `wandb_tracker` are dqmc's own.
"""

__all__: list[str] = []
