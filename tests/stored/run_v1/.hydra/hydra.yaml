hydra:
  runtime:
    cwd: .
