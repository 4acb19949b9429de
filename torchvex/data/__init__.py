"""A lab's files as scenes to learn from or to score on. Only the parts that are asked for are read."""
