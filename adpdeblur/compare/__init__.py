"""The methods side by side, the classical baselines, and test pictures with known truth."""
