"""The parts of `boxopt_jax.scipy`."""
