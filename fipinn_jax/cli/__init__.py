"""The commands. Hydra, and its DictConfig, go no further than this package."""
