"""The checks around the controller: on readings, on the run as a whole, and on each value that is written."""
