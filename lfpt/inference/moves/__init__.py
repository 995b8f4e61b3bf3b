"""The moves: pure functions for one process of one chain. See docs/explanation/sampler.md."""
