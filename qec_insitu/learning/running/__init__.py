"""Learning from a live experiment, whose shots are counted as they come and never kept."""
