"""How lfpt grows with times, subjects and levels."""
