"""Lab jobs from a bare config to the finished run: `nzpc commission`, and then `nzpc simulate`."""
