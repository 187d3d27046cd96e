"""Outputs that appear whole, the resume journal, and users' files as streams of bytes or text."""
