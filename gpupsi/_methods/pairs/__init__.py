"""Coupled pairs (Glynn and Rhee 2014; Jacob, O'Leary and Atchadé 2020): means with no warm-up bias."""
