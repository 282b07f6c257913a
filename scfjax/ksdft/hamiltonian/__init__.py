"""The `operator` H, with its nonlocal `projectors` and their `harmonics`, and its `real_form`."""
