"""Codes, channels, the syndrome likelihood and risk. Pure mathematics: no files, no sampling."""
