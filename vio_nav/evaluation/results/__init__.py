"""The result folder of a run: its tables, its summary and its report."""
