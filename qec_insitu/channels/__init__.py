"""A code under a physical channel, as in the paper: its model and records, estimation, planning and feedback."""
