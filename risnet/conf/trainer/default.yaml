# Arguments of lightning.Trainer. Any other may be set too, as in trainer.max_time=00:01:00:00.
max_epochs: 10
accelerator: cpu    # it follows `device`; gpu is the same as device=cuda
devices: 1
strategy: auto
precision: 32-true  # or 64-true
gradient_clip_val: 0.5
log_every_n_steps: 10
enable_progress_bar: true
