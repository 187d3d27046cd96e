"""What a user's own channel is built from."""

from qec_insitu.channels.model.channels import Channel, Term, Value, parameter

__all__ = ["Channel", "Term", "Value", "parameter"]
