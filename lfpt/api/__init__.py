"""`fit`, `Fit`, and whatever takes several fits."""
