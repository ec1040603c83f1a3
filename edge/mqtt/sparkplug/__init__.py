"""Sparkplug B 3.0: the bridge is an edge node. This needs the extra `sparkplug`."""
