"""One file for each method, and the steps that methods share."""
