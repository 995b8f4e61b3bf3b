"""Terms: what is added to a subject's curve."""
