"""Posteriors: particles, running estimates and QInfer."""
