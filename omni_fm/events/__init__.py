"""Detect and review events, such as HFOs and spikes, without a trained model.

This package holds the steps of the commands ``detect``, ``waveforms``, ``audio`` and ``agreement``.
"""
