_target_: dqmc.transport.StudentT
df: 8.0
scale: 1.0
