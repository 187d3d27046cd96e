"""A decoder's logical error rate on a twin or a model, and what causes it."""
