"""The studies of Kang and Kottas (2024), rerun, and checks of calibration: docs/explanation/studies.md."""
