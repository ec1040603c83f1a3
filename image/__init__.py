"""Builds the Debian package and the SD card image. `setup` is the part that runs on the card."""
