_target_: dqmc.transport.FlowMatching
times: uniform             # of training; or logit_normal
