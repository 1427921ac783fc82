"""X as numbers: its forms, precision and padding, the checks on it, and what its columns span."""
