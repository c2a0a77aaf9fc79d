"""The step, the loop, feeding, sharding, checkpoints and the run."""
