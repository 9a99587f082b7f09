"""Blind PSF estimation. Several estimators propose blurs, and the judge selects among them."""
