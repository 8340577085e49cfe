"""OPC UA servers. Only `session` imports asyncua, which is an extra."""
