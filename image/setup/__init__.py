"""Runs on the card at each boot: from the files on the FAT partition to a box that is set up."""
