_target_: dqmc.reporting.trackers.CsvTracker
