"""From shots to a detector error model: moments, pooling, the check, discovery, drift and the error budget."""
