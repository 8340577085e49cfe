"""Closed-loop control of textbook rigs beside a PID, and of random rigs."""
