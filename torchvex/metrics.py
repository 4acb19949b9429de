"""Measures of quality. Each takes batches ``(B, C, *space)`` and gives one value per image."""

from torchvex.functional.metrics import edge_map, edge_psnr, isnr, mssim, nsde, psnr, snr

__all__ = ["edge_map", "edge_psnr", "isnr", "mssim", "nsde", "psnr", "snr"]
