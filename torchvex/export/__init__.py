"""Writing a model for other programs: ONNX, torch.export and BioImage.IO."""
