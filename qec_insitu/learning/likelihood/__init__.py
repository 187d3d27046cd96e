"""Maximum likelihood on the histograms of small windows of detectors."""
