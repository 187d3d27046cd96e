"""Holds the public import path of `channels.model.channels`."""
