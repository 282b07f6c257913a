"""Linear response, which gives the derivatives of the map and of a solve."""
