"""One short file per paper, the table of names, and the fitted weights."""
