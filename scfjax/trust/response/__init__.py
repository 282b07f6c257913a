"""What is reported of a minimum (`outputs`), and its `implicit` and `unrolled` derivatives."""
