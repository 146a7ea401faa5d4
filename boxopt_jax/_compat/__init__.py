"""All that knows a private name or a release of JAX."""
