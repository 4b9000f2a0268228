"""Diagnoses faults of the set-up. The estimator hears only which device is at fault, and a time offset."""
