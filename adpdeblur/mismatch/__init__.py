"""What a blur of the values cannot explain: outliers, overlays and a camera's response."""
