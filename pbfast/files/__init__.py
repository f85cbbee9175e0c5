"""Places: paths and URIs, listing, compression, text decoding and whole-file writes."""
