"""Dead and stuck qubits: detectors that fire half the time or never, and what can still be learned."""
