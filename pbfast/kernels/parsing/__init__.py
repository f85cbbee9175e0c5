"""From bytes to records, numbers, words and ids."""
