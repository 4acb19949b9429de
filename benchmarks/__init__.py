"""Commands that measure the figures in the docs, and write them there."""
