_target_: dqmc.transport.ContinuousVP
beta_min: 0.1
beta_max: 20.0
training_power: 1.0        # training times are u^power, so a larger one favours little noise
