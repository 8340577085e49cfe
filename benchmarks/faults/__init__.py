"""A seeded campaign of faults against `nzpc run`, judged at the plant's side."""
