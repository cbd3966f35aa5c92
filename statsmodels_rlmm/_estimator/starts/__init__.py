"""Starting points for the robust iteration. `choice.py` picks one."""
