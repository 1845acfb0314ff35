_target_: dqmc.transport.Logistic
scale: 0.7
