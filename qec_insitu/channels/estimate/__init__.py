"""A channel's parameters, from records and from noisy memories."""
