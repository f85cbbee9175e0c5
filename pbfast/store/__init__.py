"""Signatures at rest: a record of the hasher, bits and carried columns."""
