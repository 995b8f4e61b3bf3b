"""The studies of Kang and Kottas (2024), rerun, and two checks of calibration. See docs/explanation/studies.md."""
