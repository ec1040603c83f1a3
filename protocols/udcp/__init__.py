"""UDCP, the Universal Dispenser Communication Protocol 1.0: paint colorant dispensers."""
