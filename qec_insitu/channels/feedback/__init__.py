"""The closed loop, its strategies, and simulated runs of it."""
