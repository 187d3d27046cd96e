"""Decoders, their tuning and their benchmark."""
