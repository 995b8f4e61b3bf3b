"""The largest data that are accepted on any machine."""

MOST_ROWS = 20_000_000
MOST_LEVELS = 256
MOST_GRID_POINTS = 4_096
