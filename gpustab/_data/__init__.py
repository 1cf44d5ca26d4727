"""Users' data and labels, as they travel inward."""
