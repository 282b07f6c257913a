"""The methods of Francisco, Martínez and Martínez (2006), and those they compare with."""
