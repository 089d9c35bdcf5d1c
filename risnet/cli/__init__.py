"""The four commands, as Hydra applications."""
