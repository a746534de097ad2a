"""Masks, strata and weights, and the profiles that they give."""
