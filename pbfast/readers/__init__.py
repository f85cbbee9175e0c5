"""One module or folder for each input format, their options, and the choice of columns."""
