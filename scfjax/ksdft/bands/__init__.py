"""The `eigensolver`, the `band_count` that it needs, and the `output` that a cycle hands on."""
