"""Finding similar rows. A row is whole vectors of 64-bit words, and no hash crosses a word."""
