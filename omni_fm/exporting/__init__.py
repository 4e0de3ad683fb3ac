"""Models for other programs: ONNX files, and folders that transformers loads."""
