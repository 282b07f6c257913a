"""`python -m benchmarks.publishing` writes the stored results into the manual and the README."""

from .pages import write_pages

write_pages()
