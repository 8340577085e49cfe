"""The record: every tick and event of a rig in one SQLite file, and its export, report and replay."""
