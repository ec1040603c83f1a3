"""What the equipment says. Nothing here opens a port, a socket or a file."""
