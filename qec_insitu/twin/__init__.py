"""Hidden states on top of a detector error model: their fit, their sampler, and predictions."""
