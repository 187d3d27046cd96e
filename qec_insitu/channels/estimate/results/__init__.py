"""What a fit gives, whichever method made it."""
