"""Tests a model against an experiment's shots, and says where it fails."""
