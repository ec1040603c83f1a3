"""The Modbus face: one unit for each device, with registers derived from its declaration."""
