"""Estimators, pilot designs, and the base station that pairs them."""
