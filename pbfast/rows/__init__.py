"""Anything in memory, as checked CSR rows."""
