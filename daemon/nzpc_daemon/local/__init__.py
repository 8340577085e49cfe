"""The socket by which programs on the daemon's own machine reach it, with no broker."""
