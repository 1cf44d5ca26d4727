"""Users' files: reading tables as people save them, and escaping text for results."""
