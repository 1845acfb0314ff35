_target_: dqmc.studies.Stability
contexts: 4
