"""A seeded campaign of faults against `nzpc run` and `nzpc commission`, judged at the plant's side."""
