"""All that reads or rewrites a jaxpr, or knows a release of JAX."""
