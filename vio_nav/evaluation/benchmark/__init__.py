"""Benchmarks of drift, consistency, time and memory."""
