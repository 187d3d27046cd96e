"""Dead and stuck qubits, and what can still be learned beside them.

A dead qubit has *random errors*, which are about as likely as not. The detectors that they flip are *saturated*: they
fire half the time. A *superstabilizer* is a product of those that no random error flips, so it still carries signal.
"""

NO_CLASS = -1
"""The label of a mechanism that flips nothing but what random errors flip, so that the shots say nothing of it."""
