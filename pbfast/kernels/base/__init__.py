"""What every kernel is built from: compiler options, vectors, mixers and packing."""
