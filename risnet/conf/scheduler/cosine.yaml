_target_: risnet.training.warm_cosine
warm_up: 0.03  # the share of the steps over which the rate rises
