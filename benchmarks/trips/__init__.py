"""Healthy rigs of many kinds must never trip, and broken ones must. Runs the real loop on a virtual clock."""
