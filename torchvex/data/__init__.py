"""What a fit learns from: a lab's files or generated scenes, as batches of patches. It needs no Lightning."""
