"""RSEmm: the search for gross errors, and the fit without them. `rounds.py` is its outline."""
