"""Runs in the box in the bridge's place, under its unit, and does what that must leave possible."""

import ctypes
import runpy
import sys
from importlib import import_module
from pathlib import Path

runpy.run_path("/usr/bin/plantbridge")  # for its libraries
for extra in ("gpiozero", "google.protobuf.descriptor_pool", "waitress"):
    import_module(extra)

lgpio = import_module("lgpio")
chip = lgpio.gpiochip_open(0)
lgpio.gpio_claim_output(chip, 0)
lgpio.gpio_write(chip, 0, 1)
assert lgpio.gpio_read(chip, 0) == 1
assert list(Path.cwd().glob(".lgd-nfy*")), "lgpio could not make its pipe"

assert ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) >= 0

for folder in sys.argv[1:]:
    Path(folder, "PROBE.TXT").write_text("from the bridge")

for denied in ("/data/probe", "/run/plantbridge-setup/probe", "/var/log/probe"):
    try:
        Path(denied).touch()
    except OSError:
        continue
    sys.exit(f"{denied} could be written")
