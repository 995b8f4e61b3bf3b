"""The speed of the samplers, and of whole fits: python -m benchmarks.speed"""
