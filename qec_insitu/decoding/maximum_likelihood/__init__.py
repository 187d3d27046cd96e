"""The sum over all errors that give a shot's detection events, by logical class."""
