"""Injection moulding machines, by EUROMAP 63 version 1.05a. The bridge is the host."""
