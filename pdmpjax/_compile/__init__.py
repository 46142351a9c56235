"""All that knows about jaxprs, XLA or `equinox.internal`."""
