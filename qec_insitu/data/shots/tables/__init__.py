"""Shots as arrays and tables: in memory, in NumPy or HDF5 files, or as CSV."""
