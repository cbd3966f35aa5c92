"""Starting points for the robust iteration. `../estimate.py` picks one."""
