"""The noise of each operation on a chip: learned from experiments, put on any circuit, and compared."""
