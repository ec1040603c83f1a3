"""Nuovo Pignone fuel dispensers. Section numbers are those of TOS32017, revision 4."""
