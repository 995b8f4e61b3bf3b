"""The moves of the default sweep, each a pure function for one stage of one chain. See docs/explanation/sampler.md."""
