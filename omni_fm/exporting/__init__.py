"""Exchange models with other programs, for the commands ``export`` and ``import``.

A model is exported as an ONNX file, or as a folder that the library transformers loads. Published
weights are imported into a model folder.
"""
