_target_: dqmc.reporting.trackers.Tracker
