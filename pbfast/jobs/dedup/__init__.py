"""Removing near-duplicates from a corpus of any size.

hash -> keys of each unit of rows -> buckets of each band -> their rows, sent to checks -> edges
-> the rule, on the driver -> the kept files. Each step leaves files, from which a job resumes.
"""
