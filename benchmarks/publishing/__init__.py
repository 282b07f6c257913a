"""From a benchmark's run to the manual: `stored` keeps its tables, and `pages` shows them."""
