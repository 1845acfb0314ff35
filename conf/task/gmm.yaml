_target_: dqmc.tasks.GaussianMixture
means: [[3, 3], [-3, -3]]
examples: 2097152
