"""The maximum-likelihood decoder, `best`: it sums over all errors that give a shot's detection events, by class."""
