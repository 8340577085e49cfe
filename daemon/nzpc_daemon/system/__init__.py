"""What the daemon asks of the operating system: time, priority, signals, locks and child processes."""
