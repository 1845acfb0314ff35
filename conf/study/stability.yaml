_target_: dqmc.studies.Stability
contexts: 4
missing: null              # what marks a missing value in a truth, as -9999; [] says that nothing does
