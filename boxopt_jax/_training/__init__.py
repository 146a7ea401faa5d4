"""The parts of `training.projected`."""
