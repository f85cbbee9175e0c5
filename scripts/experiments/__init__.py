"""The experiments of the Pb-Hash paper, run on pbfast. `scripts/experiment` starts them."""
