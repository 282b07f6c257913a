"""The method of Francisco, Martínez and Martínez (2006), `dgtr`, and their `baselines`."""
