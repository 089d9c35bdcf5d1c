"""The commands' configs. Hydra finds them with `initialize_config_module("risnet.conf")`."""
