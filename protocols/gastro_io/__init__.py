"""Gastro-IO: beverage dosing devices on RS232 and UDP. The bridge is the master."""
