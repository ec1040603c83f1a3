"""Concrete batch computers, by Alkon's Universal Batch-Dispatch Link. We are the dispatch side."""
